# From the repository's root: docker build --file deploy/Dockerfile --tag quire .
FROM rust:1.95-bookworm AS build
COPY . /source
RUN cargo install --locked --path /source --root /installed

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends curl \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 5433 --user-group --home-dir /var/lib/quire quire \
    && install --directory --owner quire --group quire --mode 700 /var/lib/quire
COPY --from=build /installed/bin/quire /usr/local/bin/quire

USER 5433:5433
# A member's name is fixed at its first start, and a container's host name is not.
ENV QUIRE_DATA=/var/lib/quire/data QUIRE_NODE=n1 QUIRE_LISTEN=0.0.0.0:5433 QUIRE_HTTP=0.0.0.0:8433
VOLUME /var/lib/quire
EXPOSE 5433 7433 8433
HEALTHCHECK --interval=5s --start-period=1m CMD ["curl", "--fail", "--silent", "http://127.0.0.1:8433/ready"]
ENTRYPOINT ["quire"]
CMD ["serve"]
