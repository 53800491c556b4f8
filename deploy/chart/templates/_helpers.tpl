{{- define "gitlab-keys.name" -}}
{{- ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) (contains .Chart.Name .Release.Name) | lower | replace "_" "-" | trunc 63 | trimSuffix "-" -}}
{{- end -}}

{{- define "gitlab-keys.selector" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "gitlab-keys.metadata" -}}
name: {{ include "gitlab-keys.name" . }}
namespace: {{ .Release.Namespace | quote }}
{{- end -}}

{{- define "gitlab-keys.subjects" -}}
subjects:
  - kind: ServiceAccount
    {{- include "gitlab-keys.metadata" . | nindent 4 }}
{{- end -}}

{{- /* Only false turns it off: an upgrade with --reuse-values has none of the newer values. */ -}}
{{- define "gitlab-keys.enabled" -}}
{{- if ne (toString .Values.enabled) "false" }}true{{ end -}}
{{- end -}}

{{- /* The fields of the pod that come straight from a value, or else from the global value of that name. */ -}}
{{- define "gitlab-keys.podFields" -}}
{{- range $field := list "affinity" "hostAliases" "imagePullSecrets" "nodeSelector" "priorityClassName" "tolerations" "topologySpreadConstraints" }}
{{- $value := get $.Values $field | default (get ($.Values.global | default dict) $field) }}
{{- if and $value (eq $field "imagePullSecrets") }}
{{- /* Many parent charts list bare names. */ -}}
{{- $references := list }}
{{- range $value }}
{{- $references = append $references (ternary (dict "name" .) . (kindIs "string" .)) }}
{{- end }}
{{- $value = $references }}
{{- end }}
{{- if $value }}
{{ $field }}: {{ toJson $value }}
{{- end }}
{{- end }}
{{- end -}}
