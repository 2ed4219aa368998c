# Postgres for mcalert under the CloudNativePG operator (1.24 or later), which makes the Secret mcalert-db-app.
apiVersion: postgresql.cnpg.io/v1
kind: Cluster
metadata:
  name: mcalert-db
spec:
  instances: 3
  storage: {size: 20Gi}
  bootstrap:
    initdb: {database: mcalert, owner: mcalert}
  postgresql:
    # Without a synchronous standby, a fail-over can lose alerts that were acknowledged.
    synchronous: {method: any, number: 1}
    parameters:
      max_connections: "200"
