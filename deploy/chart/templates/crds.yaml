{{- if include "gitlab-keys.enabled" . }}
{{- if (.Values.crds).enabled }}
{{- /* Deleting a CRD deletes its resources, and so their keys. Neither Helm nor Argo CD may do that. */}}
{{- $kept := "\nmetadata:\n  annotations:\n    helm.sh/resource-policy: keep\n    argocd.argoproj.io/sync-options: Delete=false,Prune=false\n" }}
{{ .Files.Get "crds.yaml" | replace "\nmetadata:\n" $kept }}
{{- end }}
{{- end }}
