# docker build -f deploy/image/Dockerfile -t mcalert .
#
# The Debian release of DEBIAN_IMAGE must be no older than the one that the binary is built on.
# Without a container registry, deploy/image/bootstrap makes both bases.
ARG RUST_IMAGE=rust:1-slim-bookworm
ARG DEBIAN_IMAGE=debian:bookworm-slim

FROM ${RUST_IMAGE} AS build
# A path in the build context. When it is set, that binary is used and nothing is compiled.
ARG BINARY=
# `dev` compiles sooner, and is fit only for a trial.
ARG PROFILE=release
# The console's map library is embedded at build time.
RUN [ -n "$BINARY" ] || { apt-get update && apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev libjs-leaflet; }
WORKDIR /src
COPY . .
# After `cargo vendor`, no crate registry is needed.
RUN set -e; \
    if [ -n "$BINARY" ]; then install "$BINARY" /mcalert; exit; fi; \
    if [ -d vendor ]; then set -- --offline \
        --config 'source.crates-io.replace-with="vendor"' --config 'source.vendor.directory="vendor"'; fi; \
    cargo build --profile "$PROFILE" --locked --package mcalert "$@"; \
    install target/*/mcalert /mcalert; \
    rm -rf target

# The binary, the libraries that it links, and the authorities for auth.jwks_url.
FROM ${DEBIAN_IMAGE} AS root
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates
COPY --from=build /mcalert /root/fs/usr/bin/mcalert
WORKDIR /root/fs
RUN set -e; \
    usr/bin/mcalert --version; \
    ldd usr/bin/mcalert | grep -o '/[^ ]*' | xargs cp --dereference --parents -t .; \
    cp --dereference --parents -t . /etc/ssl/certs/ca-certificates.crt /usr/share/doc/libc6/copyright; \
    echo 'mcalert:x:10001:10001::/:/nonexistent' >etc/passwd; \
    echo 'mcalert:x:10001:' >etc/group

FROM scratch
COPY --from=root /root/fs /
USER 10001:10001
ENV MCALERT_SIP__LISTEN=udp:0.0.0.0:5060,tcp:0.0.0.0:5060 MCALERT_ADMIN__LISTEN=0.0.0.0:8080
EXPOSE 5060/udp 5060/tcp 8080/tcp
HEALTHCHECK --interval=5s --timeout=5s --start-period=60s CMD ["/usr/bin/mcalert", "health"]
ENTRYPOINT ["/usr/bin/mcalert"]
CMD ["serve"]
