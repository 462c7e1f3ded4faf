# From the project's root:
#   docker build -f docker/Dockerfile -t nls-fem .                       Debian, x86-64 only
#   docker build -f docker/Dockerfile -t nls-fem --target official .     also ARM and Apple Silicon
ARG BASE=debian:trixie-slim
ARG OFFICIAL=dolfinx/dolfinx:v0.11.0

FROM ${OFFICIAL} AS official
COPY pyproject.toml README.md LICENSE /tmp/source/
COPY nls_fem /tmp/source/nls_fem
COPY demos /tmp/source/demos
COPY meshes /tmp/source/meshes
RUN pip install --no-cache-dir /tmp/source && rm -rf /tmp/source
COPY meshes /opt/nls-fem/share/meshes
COPY demos /opt/nls-fem/share/demos
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
WORKDIR /case
ENTRYPOINT []
CMD ["nls-fem", "--help"]

# The solver's wheel exists for this platform alone.
FROM --platform=linux/amd64 ${BASE} AS debian
COPY scripts/system-packages.sh /tmp/
RUN /tmp/system-packages.sh && rm -rf /var/lib/apt/lists/* /tmp/*

COPY pyproject.toml uv.lock README.md LICENSE /tmp/source/
COPY nls_fem /tmp/source/nls_fem
COPY demos /tmp/source/demos
COPY meshes /tmp/source/meshes
ARG EXTRAS=solver
RUN cd /tmp/source \
    && python3 -m venv /opt/nls-fem && python3 -m venv /tmp/tools \
    && /tmp/tools/bin/pip install --no-cache-dir uv==0.13.15 \
    && /tmp/tools/bin/uv export --quiet --no-cache --frozen --no-default-groups --no-emit-project \
        $(echo ",$EXTRAS" | sed 's/,/ --extra /g') -o locked.txt \
    && /opt/nls-fem/bin/pip install --no-cache-dir --no-deps -r locked.txt \
    && /opt/nls-fem/bin/pip install --no-cache-dir --no-deps . \
    && cd / && rm -rf /tmp/source /tmp/tools
COPY meshes /opt/nls-fem/share/meshes
COPY demos /opt/nls-fem/share/demos

# No cache folder is set: a user without a home gets a private one under /tmp.
ENV PATH=/opt/nls-fem/bin:/usr/local/bin:/usr/bin:/bin OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
WORKDIR /case
CMD ["nls-fem", "--help"]
