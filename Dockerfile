FROM node:22-bookworm-slim AS build
WORKDIR /app
COPY . .
# Installing also builds.
RUN npm ci

FROM build AS gate-files
RUN npm ci --workspace @keyturn/gate --omit=dev --ignore-scripts
RUN chmod -R a+rX .

FROM build AS server-files
RUN npm prune --omit=dev --ignore-scripts
RUN for file in bin/*.js; do ln -s "../../$file" "node_modules/.bin/$(basename "$file" .js)"; done
RUN chmod -R a+rX .

# The gate alone: docker build --target gate
FROM node:22-bookworm-slim AS gate
COPY --from=gate-files /app/node_modules /app/node_modules
COPY --from=gate-files /app/packages/gate /app/packages/gate
ENV NODE_ENV=production
ENV PATH=/app/node_modules/.bin:$PATH
ENV GATE_HOST=0.0.0.0
WORKDIR /app
USER 1000:1000
EXPOSE 4002
CMD ["keyturn-gate", "/etc/keyturn/rules.yaml"]

# The last stage is the default.
FROM node:22-bookworm-slim AS server
COPY --from=server-files /app /app
# OpenShift runs an image under any user id, in group 0.
RUN install -d -o node -g root -m 0770 /data /backups
ENV NODE_ENV=production
ENV PATH=/app/node_modules/.bin:$PATH
ENV KEYTURN_DATA_DIR=/data
# A container's loopback is its own. The ports that you publish decide who can connect.
ENV KEYTURN_HOST=0.0.0.0
ENV CONTACTS_HOST=0.0.0.0
WORKDIR /app
# The image's `node` user, by number so that Kubernetes can tell it is not root.
USER 1000:1000
EXPOSE 4000 4001
CMD ["keyturn", "serve"]
