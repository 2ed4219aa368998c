# What Compose runs beside mcalert, from Debian's packages. The build context is deploy/.
ARG DEBIAN_IMAGE=debian:bookworm-slim

FROM ${DEBIAN_IMAGE} AS setup
RUN apt-get update && apt-get install -y --no-install-recommends openssl && rm -rf /var/lib/apt/lists/*
COPY compose/setup /usr/local/bin/
ENTRYPOINT ["setup"]

FROM ${DEBIAN_IMAGE} AS kamailio
RUN apt-get update && apt-get install -y --no-install-recommends kamailio && rm -rf /var/lib/apt/lists/*
# A tmpfs takes the mode of the directory under it, but not the owner.
RUN install -d -m 1777 /run/kamailio
COPY kamailio/kamailio.cfg /etc/kamailio/
COPY compose/start-kamailio /usr/local/bin/
USER kamailio
WORKDIR /run/kamailio
HEALTHCHECK --interval=5s --start-period=60s \
    CMD kamcmd -s unix:/run/kamailio/kamailio_ctl dispatcher.list | grep -q 'FLAGS: A'
ENTRYPOINT ["start-kamailio"]

FROM ${DEBIAN_IMAGE} AS postgres
RUN mkdir -p /etc/postgresql-common/createcluster.d \
    && echo 'create_main_cluster = false' >/etc/postgresql-common/createcluster.d/none.conf \
    && apt-get update && apt-get install -y --no-install-recommends postgresql && rm -rf /var/lib/apt/lists/* \
    && ln -s /usr/lib/postgresql/*/bin/* /usr/local/bin/
RUN install -d -m 1777 /run/postgresql
COPY compose/start-postgres /usr/local/bin/
USER postgres
ENV PGDATA=/var/lib/postgresql/data
# A fast shutdown: the default waits for clients to leave.
STOPSIGNAL SIGINT
HEALTHCHECK --interval=5s --start-period=120s CMD ["pg_isready", "-q", "-h", "127.0.0.1", "-U", "mcalert"]
ENTRYPOINT ["start-postgres"]
