{{- if include "gitlab-keys.enabled" . }}
{{- $role := ternary "Role" "ClusterRole" .Values.singleNamespace }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "gitlab-keys.metadata" . | nindent 2 }}
  {{- with (.Values.serviceAccount).annotations }}
  annotations: {{ toJson . }}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $role }}
metadata:
  name: {{ include "gitlab-keys.name" . }}
  {{- if .Values.singleNamespace }}
  namespace: {{ .Release.Namespace | quote }}
  {{- end }}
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
  {{- if not .Values.singleNamespace }}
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
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $role }}Binding
metadata:
  name: {{ include "gitlab-keys.name" . }}
  {{- if .Values.singleNamespace }}
  namespace: {{ .Release.Namespace | quote }}
  {{- end }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $role }}
  name: {{ include "gitlab-keys.name" . }}
{{ include "gitlab-keys.subjects" . }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ include "gitlab-keys.name" . }}-lease
  namespace: {{ .Release.Namespace | quote }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, create, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ include "gitlab-keys.name" . }}-lease
  namespace: {{ .Release.Namespace | quote }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: {{ include "gitlab-keys.name" . }}-lease
{{ include "gitlab-keys.subjects" . }}
{{- end }}
