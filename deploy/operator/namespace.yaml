apiVersion: v1
kind: Namespace
metadata:
  name: gitlab-keys-system
  labels:
    # The uninstall command leaves out what has this label, since the namespace may hold keys.
    gitlabkeys.dev/keep: "true"
    pod-security.kubernetes.io/enforce: restricted
    pod-security.kubernetes.io/warn: restricted
