{{- if include "gitlab-keys.enabled" . }}
apiVersion: v1
kind: Service
metadata:
  {{- include "gitlab-keys.metadata" . | nindent 2 }}
  labels:
    {{- include "gitlab-keys.selector" . | nindent 4 }}
spec:
  selector:
    {{- include "gitlab-keys.selector" . | nindent 4 }}
  ports:
    - name: http
      port: 8080
      targetPort: http
    {{- if (.Values.hooks).enabled }}
    - name: hooks
      port: {{ .Values.hooks.port | default 8081 }}
      targetPort: hooks
    {{- end }}
{{- end }}
