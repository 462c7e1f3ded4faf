# From the project's root:  docker build -f docker/Dockerfile -t nls-fem .
ARG BASE=debian:trixie-slim
FROM ${BASE}

COPY scripts/system-packages.sh /tmp/
RUN /tmp/system-packages.sh && rm -rf /var/lib/apt/lists/* /tmp/*

COPY pyproject.toml README.md LICENSE /tmp/source/
COPY nls_fem /tmp/source/nls_fem
ARG EXTRAS=solver
RUN python3 -m venv /opt/nls-fem \
    && /opt/nls-fem/bin/pip install --no-cache-dir "/tmp/source[${EXTRAS}]" \
    && rm -rf /tmp/source
COPY meshes /opt/nls-fem/share/meshes
COPY demos /opt/nls-fem/share/demos

# The calling user has no account and no home here, so caches go where anyone may write.
ENV PATH=/opt/nls-fem/bin:/usr/local/bin:/usr/bin:/bin \
    XDG_CACHE_HOME=/tmp/nls-fem-cache \
    MPLCONFIGDIR=/tmp/nls-fem-cache/matplotlib \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1
WORKDIR /case
CMD ["nls-fem", "--help"]
