# From the top of the repository: docker build -f deploy/Dockerfile -t fieldbridge .

FROM rust:1.95-slim-trixie AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock ./
COPY codec codec
COPY bridge bridge
RUN CARGO_PROFILE_RELEASE_STRIP=true cargo build --release --locked --package fieldbridge

FROM debian:trixie-slim
# Debian drops a version from its archive when it is superseded, so a pin would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl tzdata \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 10001 fieldbridge \
    && useradd --uid 10001 --gid 10001 --home-dir /var/lib/fieldbridge --shell /usr/sbin/nologin fieldbridge \
    && install -d -o 10001 -g 10001 -m 700 /var/lib/fieldbridge
COPY LICENSE-* /usr/share/doc/fieldbridge/
COPY --from=build /src/target/release/fieldbridge /usr/local/bin/

# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
# Every command finds fieldbridge.toml here.
WORKDIR /etc/fieldbridge
VOLUME /var/lib/fieldbridge
EXPOSE 1883 4840 8080

# Any answer will do, so there is no --fail. A 503 means that the journal is in memory only, where a restart would lose it.
ENV HEALTH_URL=http://127.0.0.1:8080/healthz
HEALTHCHECK --interval=30s --timeout=10s --start-period=60s \
    CMD ["sh", "-c", "curl --silent --show-error --insecure --noproxy '*' --max-time 8 \"$HEALTH_URL\" || exit 1"]

ENTRYPOINT ["fieldbridge"]
CMD ["run", "--watch"]
