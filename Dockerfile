# Any image with Python 3.11+ and its venv module will do.
ARG BASE_IMAGE=python:3.13-slim

FROM ${BASE_IMAGE} AS build
RUN python3 -m venv /opt/qconsensus
COPY . /source
# To build without a package index, put every needed wheel in wheelhouse/.
RUN if [ -d /source/wheelhouse ]; then offline="--no-index --find-links /source/wheelhouse"; fi; \
    /opt/qconsensus/bin/pip install --no-cache-dir $offline /source

FROM ${BASE_IMAGE}
COPY --from=build /opt/qconsensus /opt/qconsensus
ENV PATH=/opt/qconsensus/bin:$PATH
# A new volume takes the owner and mode of the folder that it is mounted on.
RUN install -d -o 10001 -g 10001 -m 700 /secret
USER 10001:10001
CMD ["consensus", "--help"]
