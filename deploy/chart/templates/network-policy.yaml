{{- if include "gitlab-keys.enabled" . }}
{{- if (.Values.networkPolicy).enabled }}
{{- $dns := list (dict "port" 53 "protocol" "UDP") (dict "port" 53 "protocol" "TCP") }}
{{- $https := list (dict "port" 443 "protocol" "TCP") (dict "port" 6443 "protocol" "TCP") }}
{{- $own := list (dict "port" "http") }}
{{- if (.Values.hooks).enabled }}
{{- $own = append $own (dict "port" "hooks") }}
{{- end }}
{{- $rules := dict "ingress" (list (dict "ports" $own)) "egress" (list (dict "ports" (concat $dns $https))) }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "gitlab-keys.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "gitlab-keys.selector" . | nindent 6 }}
  policyTypes: [Ingress, Egress]
  {{- range $direction, $default := $rules }}
  {{- $given := get $.Values.networkPolicy $direction }}
  {{ $direction }}: {{ ternary $given $default (kindIs "slice" $given) | toJson }}
  {{- end }}
{{- end }}
{{- end }}
