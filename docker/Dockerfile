# docker build -t fenics_solo -f docker/Dockerfile .
ARG BASE=debian:13-slim
FROM ${BASE}

# Only where pip needs a certificate bundle of your own.
ARG PIP_CERT
ENV LANG=C.UTF-8 \
    HOME=/tmp \
    FENICS_SOLO_VENV=/opt/venv \
    DIJITSO_CACHE_DIR=/opt/forms \
    PATH=/opt/venv/bin:$PATH

WORKDIR /opt/fenics_solo
COPY run setup.cfg ./
COPY docker/install-calculix docker/debian-mirror docker/
RUN PIP_NO_CACHE_DIR=1 ./run -V \
    && apt-get install -y -qq --no-install-recommends git \
    && docker/install-calculix \
    && apt-get clean && rm -rf /var/lib/apt/lists/*

COPY . .
# Compile every demo's forms. Any user may add to that cache, and use the home in /tmp.
RUN for demo in mechanism lens aquifer compliance channel truss heat_storage heat_sink beam \
        bracket fibres; do \
        python demos/$demo.py --max-evaluations 8 --out /tmp/warm-up || exit 1; \
    done \
    && python demos/cantilever.py --size 12 --max-evaluations 8 --out /tmp/warm-up \
    && python demos/heat_sink.py --size 50 --method mma-continued --out /tmp/warm-up \
    && python demos/calculix.py --size 4 --out /tmp/warm-up \
    && find /tmp -mindepth 1 -delete \
    && chmod -R a+rwX /opt/forms \
    && useradd --uid 1000 --no-create-home --home-dir /tmp solo \
    && install -d -o solo /work

USER solo
WORKDIR /work
ENTRYPOINT ["/opt/fenics_solo/docker/entrypoint"]
