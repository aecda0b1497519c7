# From the repository's root: docker build -f docker/Dockerfile -t mlsc .
ARG BASE=debian:13-slim
FROM ${BASE}
USER root
ENV MLSC_HOME=/opt/mlsc-environment

# The slow layer depends on the set-up files alone. It builds nothing if BASE has a suitable Firedrake.
COPY scripts/setup scripts/environment.sh /opt/mlsc/scripts/
COPY scripts/requirements/ /opt/mlsc/scripts/requirements/
RUN PIP_NO_CACHE_DIR=1 /opt/mlsc/scripts/setup && rm -rf /var/lib/apt/lists/*

COPY scripts/mlsc scripts/python /opt/mlsc/scripts/
COPY problems/ /opt/mlsc/problems/
COPY mlsc_firedrake/ /opt/mlsc/mlsc_firedrake/
# Anyone may write to /cache and /work, so that `docker run --user` works with any id.
RUN ln -s /opt/mlsc/scripts/mlsc /usr/local/bin/mlsc \
    && ln -s /opt/mlsc/scripts/python /usr/local/bin/mlsc-python \
    && mlsc-python -m compileall -q /opt/mlsc \
    && useradd --create-home mlsc \
    && install -d -m 1777 /cache /work
ENV XDG_CACHE_HOME=/cache \
    PYOP2_CACHE_DIR=/cache/pyop2 \
    FIREDRAKE_TSFC_KERNEL_CACHE_DIR=/cache/tsfc \
    MPLCONFIGDIR=/cache/matplotlib
USER mlsc
WORKDIR /work
ENTRYPOINT ["mlsc"]
CMD ["--help"]
