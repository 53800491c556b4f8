{{- define "gitlab-keys.name" -}}
{{- ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) (contains .Chart.Name .Release.Name) | trunc 63 | trimSuffix "-" -}}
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
