# From the repository's root: docker build -f deploy/Dockerfile -t cluster-cache .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --features proxy --root /out

FROM debian:bookworm-slim
# For https origins.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/bin/cluster-cache /usr/local/bin/
USER 65532:65532
# Unlike CLUSTER_CACHE_LISTEN, this gives way to a mounted configuration file.
ENV CLUSTER_CACHE_DEFAULT_LISTEN=0.0.0.0:8080
EXPOSE 8080
ENTRYPOINT ["cluster-cache"]
CMD ["serve"]
