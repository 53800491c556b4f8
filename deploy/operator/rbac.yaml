apiVersion: v1
kind: ServiceAccount
metadata:
  name: gitlab-keys-operator
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: gitlab-keys-operator
rules:
  - apiGroups: [gitlabkeys.dev]
    resources: [usersshkeys, usergpgkeys, gitlabconnections]
    verbs: [get, list, watch, patch]
  - apiGroups: [gitlabkeys.dev]
    resources: [usersshkeys/status, usergpgkeys/status, gitlabconnections/status, userkeypolicies/status]
    verbs: [patch]
  - apiGroups: [gitlabkeys.dev]
    resources: [userkeypolicies]
    verbs: [get, list, watch]
  # Read for tokens and keyFrom, patch for finalizers, and the rest for generated keys and rotated tokens.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, list, watch, patch, create, update, delete]
  # Read for keyFrom and CA bundles, and patch for the finalizer on a bundle that a connection needs.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, watch, patch]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
  - apiGroups: [gitlabkeys.dev]
    resources: [clustergitlabconnections]
    verbs: [get, list, watch, patch]
  - apiGroups: [gitlabkeys.dev]
    resources: [clustergitlabconnections/status]
    verbs: [patch]
  # For grants that select namespaces by label.
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: gitlab-keys-operator
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: gitlab-keys-operator
subjects:
  - kind: ServiceAccount
    name: gitlab-keys-operator
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: gitlab-keys-operator-lease
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, create, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: gitlab-keys-operator-lease
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: gitlab-keys-operator-lease
subjects:
  - kind: ServiceAccount
    name: gitlab-keys-operator
