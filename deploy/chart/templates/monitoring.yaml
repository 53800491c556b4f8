{{- if include "gitlab-keys.enabled" . }}
{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "gitlab-keys.metadata" . | nindent 2 }}
  labels: {{ toJson .Values.serviceMonitor.labels }}
spec:
  selector:
    matchLabels:
      {{- include "gitlab-keys.selector" . | nindent 6 }}
  endpoints:
    - port: http
      # The namespace label is the key's, not the operator's.
      honorLabels: true
{{- end }}
{{- if .Values.alerts.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "gitlab-keys.metadata" . | nindent 2 }}
  labels: {{ toJson .Values.alerts.labels }}
spec:
  {{- $page := "docs/troubleshooting.md" }}
  {{- $rules := .Files.Get "alerts.yaml" | replace $page (.Values.alerts.runbookURL | default $page) }}
  {{- if .Values.serviceMonitor.enabled }}
  {{- /* The labels of this release's series are known, so another release cannot hide its absence. */}}
  {{- $own := printf "absent(gitlabkeys_active{job=%q,namespace=%q})" (include "gitlab-keys.name" .) .Release.Namespace }}
  {{- $rules = replace "absent(gitlabkeys_active)" $own $rules }}
  {{- end }}
  {{- $rules | nindent 2 }}
{{- end }}
{{- if (.Values.dashboard).enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "gitlab-keys.metadata" . | nindent 2 }}
  labels: {{ .Values.dashboard.labels | default (dict "grafana_dashboard" "1") | toJson }}
data:
  gitlab-keys-operator.json: {{ .Files.Get "dashboard.json" | toJson }}
{{- end }}
{{- end }}
