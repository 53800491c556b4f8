apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: gitlab-keys-operator-view
  labels:
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [gitlabkeys.dev]
    resources: [usersshkeys, usergpgkeys, gitlabconnections, userkeypolicies]
    verbs: [get, list, watch]
---
# Whoever can add a key to an account owns that account, so nobody has these three until they are bound.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: gitlab-keys-operator-edit-keys
rules:
  - apiGroups: [gitlabkeys.dev]
    resources: [usersshkeys, usergpgkeys]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: gitlab-keys-operator-edit-connections
rules:
  - apiGroups: [gitlabkeys.dev]
    resources: [gitlabconnections]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: gitlab-keys-operator-edit-policies
rules:
  - apiGroups: [gitlabkeys.dev]
    resources: [userkeypolicies]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
