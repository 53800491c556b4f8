# No image is published. Build one with `make image`, push it, and name it here.
image:
  repository: gitlab-keys-operator
  # Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# One replica works; the others stand by.
replicas: 1
podDisruptionBudget:
  enabled: false
  maxUnavailable: 1

# Watches only the release's namespace, with a Role and nothing cluster-wide.
singleNamespace: false
# Manages only the keys with these labels, as one shard of several.
labelSelector: ""
# The only addresses that connections may point to. Empty allows any.
allowedURLs: []
# Changes at once for each connection. Null means the operator's default.
concurrency: null
logFormat: json
logLevel: ""

proxy:
  httpsProxy: ""
  httpProxy: ""
  # The API server's address is always added.
  noProxy: ""

userRoles:
  # The ClusterRoles for people: view, edit-keys and edit-connections. Not made in single-namespace mode.
  create: true
  # Lets everyone with the built-in edit or admin role write keys.
  aggregateKeysToEdit: false

# Both need the Prometheus operator's CRDs.
serviceMonitor:
  enabled: false
  labels: {}
alerts:
  enabled: false
  labels: {}

resources:
  requests:
    cpu: 20m
    memory: 64Mi
  limits:
    memory: 256Mi
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
