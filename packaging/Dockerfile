# From the project's top folder:
#   docker build -f packaging/Dockerfile -t tariffa .
# docs/installing.md says how to run it, and how far it has been tested.
FROM rust:1-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends libclang-dev
WORKDIR /tariffa
COPY Cargo.toml Cargo.lock ./
COPY benches benches
COPY tests/fuzz tests/fuzz
COPY config config
COPY dictionaries dictionaries
COPY packaging packaging
COPY src src
RUN ROCKSDB_LIB_DIR=$(packaging/rocksdb-archive) ROCKSDB_STATIC=1 cargo build --locked --release \
    && strip target/release/tariffa

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --create-home --home-dir /var/lib/tariffa tariffa
COPY --from=build /tariffa/target/release/tariffa /usr/local/bin/
USER tariffa
WORKDIR /var/lib/tariffa
VOLUME /var/lib/tariffa
EXPOSE 3868 8080
ENTRYPOINT ["tariffa"]
CMD ["serve"]
