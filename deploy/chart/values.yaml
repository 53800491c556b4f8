# For the condition of a parent chart. With false, nothing is installed.
enabled: true

crds:
  # Installs and upgrades the CRDs. They stay when the release is uninstalled.
  enabled: false

# In a checkout, this names no published image. Build one with `make image`, push it, and name it here.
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

# Takes in GitLab's system hooks, on the Service's port named hooks.
hooks:
  enabled: false
  port: 8081

userRoles:
  # The ClusterRoles for people: view, edit-keys, edit-connections and edit-policies.
  # Not made in single-namespace mode.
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
  # Each alert links to an entry of this page. The default is its path in the source: give the address of your copy.
  runbookURL: docs/troubleshooting.md
# A ConfigMap for Grafana's sidecar. With no labels, it gets grafana_dashboard: "1".
dashboard:
  enabled: false
  labels: {}

networkPolicy:
  enabled: false
  # Rules as in a NetworkPolicy. Null lets in anyone to the operator's own ports.
  ingress: null
  # Null lets out DNS, and TCP to the ports 443 and 6443. Give rules of your own for a proxy or another port.
  egress: null

serviceAccount:
  annotations: {}

resources:
  requests:
    cpu: 20m
    memory: 64Mi
  limits:
    memory: 512Mi
podAnnotations: {}
podLabels: {}

# Each of these, and imagePullSecrets, falls back on the global value of the same name.
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
topologySpreadConstraints: []
hostAliases: []

# For the operator's container. An entry of extraEnv may have valueFrom.
extraArgs: []
extraEnv: []
extraVolumeMounts: []
# For the pod.
extraVolumes: []
extraContainers: []
