# From the repository's root:  docker build -f deploy/Dockerfile -t pano-ops .
FROM python:3.12-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml requirements.lock README.md LICENSE ./
COPY pano_ops pano_ops
COPY flows flows
COPY catalogs catalogs
# The lock also lists development tools. As a constraint it pins versions and adds nothing.
RUN python -m venv /opt/pano \
    && /opt/pano/bin/pip install --no-cache-dir --constraint requirements.lock .
# dask-kubernetes starts its pods with commands that Dask no longer installs.
RUN for role in scheduler worker; do \
        printf '#!/bin/sh\nexec dask %s "$@"\n' "$role" > "/opt/pano/bin/dask-$role" \
        && chmod 755 "/opt/pano/bin/dask-$role"; \
    done

FROM python:3.12-slim-bookworm
# rasterio's wheels link against expat. Debian drops old versions, so a pin would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libexpat1 tini \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 pano \
    && install -d -o pano -g pano /data /home/pano/.prefect
COPY --from=build /opt/pano /opt/pano
COPY deploy/schedule.py /opt/pano/schedule.py
# What would be written into the installation goes to /tmp, which any user may write.
ENV PATH=/opt/pano/bin:$PATH \
    NUMBA_CACHE_DIR=/tmp/numba \
    MPLCONFIGDIR=/tmp/matplotlib \
    PREFECT_UI_STATIC_DIRECTORY=/tmp/prefect-ui \
    OPENBLAS_NUM_THREADS=1 \
    DO_NOT_TRACK=1 \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false
USER 1000:1000
WORKDIR /data
ENTRYPOINT ["tini", "--"]
CMD ["pano", "--help"]
