# From the repository's root: docker build -f docker/Dockerfile -t conclave .
FROM node:22-slim AS build
WORKDIR /app
COPY package.json package-lock.json .npmrc ./
RUN npm ci --ignore-scripts
COPY tsconfig.json LICENSE ./
COPY patches patches
COPY scripts scripts
COPY src src
RUN npm run build && npm prune --omit=dev --ignore-scripts

FROM node:22-slim
COPY --from=build /app/package.json /app/LICENSE /app/
COPY --from=build /app/node_modules /app/node_modules
COPY --from=build /app/dist /app/dist
RUN ln -s /app/dist/cli/main.js /usr/local/bin/conclave && install -d -m 700 -o node -g node /data
# By number, so that an orchestrator can tell that it is not root.
USER 1000:1000
# On this host the relay starts only once it has TLS and authentication.
ENV NODE_ENV=production \
    CONCLAVE_RELAY_HOST=0.0.0.0 \
    CONCLAVE_RELAY_DATA_DIR=/data \
    CONCLAVE_RELAY_METRICS_PORT=46381
VOLUME /data
EXPOSE 46380
HEALTHCHECK --interval=10s --start-period=30s CMD ["node", "-e", "fetch(`http://127.0.0.1:${process.env.CONCLAVE_RELAY_METRICS_PORT}/healthz`).then((r) => process.exit(r.ok ? 0 : 1))"]
ENTRYPOINT ["conclave"]
CMD ["relay"]
