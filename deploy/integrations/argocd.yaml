# Argo CD uses this key for every repository whose address begins with url.
apiVersion: gitlabkeys.dev/v1
kind: UserSSHKey
metadata:
  name: argocd
  namespace: argocd
spec:
  usageType: auth
  generate:
    secretName: gitlab-repositories
    format: ArgoCD
    duration: 90d
    secretTemplate:
      stringData:
        type: git
        url: git@gitlab.example.com:platform
