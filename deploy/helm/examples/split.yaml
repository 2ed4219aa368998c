# Laid over combined.yaml: each role with a database of its own, behind a core in the namespace `ims`.
mode: split
participating:
  database: {secretName: participating-db-app}
  replicas: 3
  autoscaling: {enabled: true}
  settings:
    database: {connections: 12}
controlling:
  database: {secretName: controlling-db-app}
networkPolicy:
  sipFrom:
    - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: ims}}
      podSelector: {matchLabels: {app: scscf}}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53}, {port: 443}, {port: 5432}, {port: 5060}]
