# Four workers under a blind coordinator. No real cluster has run this file; see docs/deploy.md.
#
#   docker build -t IMAGE . && docker push IMAGE
#   consensus keygen cluster.secret
#   kubectl create secret generic qconsensus --from-file=key=cluster.secret
#   kubectl create configmap train --from-file=train.py=examples/train_linear_model.py
#   kubectl apply -f deploy/kubernetes/train.yaml     # after setting `image` to IMAGE
apiVersion: v1
kind: Service
metadata: {name: coordinator}
spec:
  clusterIP: None
  selector: {app: coordinator}
  ports: [{port: 5555}]
---
apiVersion: batch/v1
kind: Job
metadata: {name: coordinator}
spec:
  backoffLimit: 100
  template:
    metadata: {labels: {app: coordinator}}
    spec:
      restartPolicy: OnFailure
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      containers:
        - name: coordinator
          image: qconsensus
          command: [consensus-coordinator, --blind, --bind, "0.0.0.0:5555", --nodes, "4"]
          # The others wait this long for a worker to be scheduled, or started again.
          args: [--timeout, "600"]
          env:
            - {name: CONSENSUS_SECRET_FILE, value: /secret/key}
          volumeMounts:
            - {name: secret, mountPath: /secret, readOnly: true}
      volumes:
        - {name: secret, secret: {secretName: qconsensus, defaultMode: 288}} # 0440
---
apiVersion: batch/v1
kind: Job
metadata: {name: train}
spec:
  completionMode: Indexed
  completions: 4 # the same as the coordinator's --nodes
  parallelism: 4
  # The restarts of all workers count together, and the default is only 6.
  backoffLimit: 100
  # An evicted worker holds its name until it has ended, so its replacement waits for that.
  podReplacementPolicy: Failed
  template:
    spec:
      # Python would otherwise be process 1, which ignores SIGTERM unless it has a handler.
      shareProcessNamespace: true
      restartPolicy: OnFailure
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      containers:
        - name: worker
          image: qconsensus
          command: [python, /app/train.py]
          env:
            - {name: CONSENSUS_COORDINATOR, value: "coordinator:5555"}
            # A worker waits this long for the coordinator to be scheduled, and so uses no retry.
            - {name: CONSENSUS_TIMEOUT, value: "600"}
            - {name: CONSENSUS_SECRET_FILE, value: /secret/key}
            - name: CONSENSUS_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.annotations['batch.kubernetes.io/job-completion-index']
          volumeMounts:
            - {name: secret, mountPath: /secret, readOnly: true}
            - {name: app, mountPath: /app, readOnly: true}
      volumes:
        - {name: secret, secret: {secretName: qconsensus, defaultMode: 288}} # 0440
        - {name: app, configMap: {name: train}}
