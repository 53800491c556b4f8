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
  {{- .Files.Get "alerts.yaml" | nindent 2 }}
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
