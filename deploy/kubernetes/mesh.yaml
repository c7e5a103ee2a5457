# A mesh whose readings are the pods' numbers. No real cluster has run this file; see docs/deploy.md.
#
#   docker build -t IMAGE . && docker push IMAGE
#   consensus keygen cluster.secret
#   kubectl create secret generic qconsensus --from-file=key=cluster.secret
#   kubectl apply -f deploy/kubernetes/mesh.yaml      # after setting `image` to IMAGE
#   kubectl scale statefulset mesh --replicas 10
apiVersion: v1
kind: Service
metadata: {name: mesh}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: mesh}
  ports: [{port: 7001}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: mesh}
spec:
  serviceName: mesh
  replicas: 3
  podManagementPolicy: Parallel
  selector: {matchLabels: {app: mesh}}
  template:
    metadata: {labels: {app: mesh}}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      containers:
        - name: node
          image: qconsensus
          command:
            - sh
            - -c
            - exec consensus-node --mesh --bind :7001 --join mesh:7001 --value "${CONSENSUS_NAME##*-}"
          env:
            - {name: CONSENSUS_SECRET_FILE, value: /secret/key}
            - {name: CONSENSUS_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
          readinessProbe:
            exec: {command: [consensus, status, "127.0.0.1:7001"]}
            timeoutSeconds: 10
            periodSeconds: 30
          volumeMounts:
            - {name: secret, mountPath: /secret, readOnly: true}
      volumes:
        - {name: secret, secret: {secretName: qconsensus, defaultMode: 288}} # 0440
