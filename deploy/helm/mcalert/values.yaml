image:
  # Build it from deploy/image/Dockerfile and push it to your registry.
  repository: mcalert
  # The default is the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# mcalert's settings (docs/settings.md). The chart itself sets `roles`, the listeners and the secrets.
# Required: domain, sip.outbound, sip.trusted_peers, auth.issuer, and auth.jwks_url or auth.jwks_file.
settings: {}

# combined: one Deployment with both roles. split: one for each role, which meet through the core.
mode: combined

# Secrets are only referred to, and read when a pod starts.
adminToken: {secretName: mcalert-admin, key: token}

# From here to `affinity`, and `settings` too, each key can be overridden for one role of a split system.
participating: {}
controlling: {}

# The Secret that holds a postgres:// URL.
database: {secretName: mcalert-database, key: uri}
replicas: 2
autoscaling:
  enabled: false
  # The least is `replicas`. Postgres must allow connections for this many, and one more during an upgrade.
  maxReplicas: 6
  cpuPercent: 60
maxUnavailable: 1
# No CPU limit: throttling would fall in the middle of a fan-out.
resources:
  requests: {cpu: 500m, memory: 256Mi}
  limits: {memory: 1Gi}
# Above delivery.drain.
terminationGracePeriodSeconds: 30
spreading:
  - {topologyKey: kubernetes.io/hostname, whenUnsatisfiable: DoNotSchedule}
  - {topologyKey: topology.kubernetes.io/zone, whenUnsatisfiable: ScheduleAnyway}
# For files that settings name, such as certificates and auth.jwks_file.
extraVolumes: []
extraVolumeMounts: []
podAnnotations: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}

networkPolicy:
  enabled: true
  # Who may send SIP. The default is the networks of settings.sip.trusted_peers. For a core inside the cluster,
  # select its pods: whoever gets through can assert any identity.
  sipFrom: []
  # Who may reach the API, console and metrics. Empty admits nobody.
  adminFrom:
    - podSelector: {}
  # When set, the only traffic that may leave. Allow DNS, Postgres, the core, the identity server and webhooks.
  egress: []

# A PodMonitor for the Prometheus operator, with the job label that deploy/monitoring expects.
podMonitor: {enabled: false, labels: {}}
