# Flux clones with a rotating SSH key, and signs its image updates with a rotating GPG key.
# The token is that of the account which Flux should act as:
#   kubectl create secret generic gitlab --namespace flux-system --from-file=token=./token.txt
apiVersion: gitlabkeys.dev/v1
kind: GitLabConnection
metadata:
  name: default
  namespace: flux-system
spec:
  # The host keys of GitLab.com are built in. For another instance, also set knownHosts to what
  # `ssh-keyscan HOST` prints, once you have checked it.
  url: https://gitlab.com
  tokenSecretRef:
    name: gitlab
---
apiVersion: gitlabkeys.dev/v1
kind: UserSSHKey
metadata:
  name: flux
  namespace: flux-system
spec:
  usageType: auth
  generate:
    secretName: flux-ssh
    format: Flux
    duration: 90d
---
apiVersion: gitlabkeys.dev/v1
kind: UserGPGKey
metadata:
  name: flux
  namespace: flux-system
spec:
  generate:
    secretName: flux-gpg
    format: Flux
    duration: 365d
---
apiVersion: source.toolkit.fluxcd.io/v1
kind: GitRepository
metadata:
  name: apps
  namespace: flux-system
spec:
  url: ssh://git@gitlab.com/platform/apps.git
  interval: 1m
  ref:
    branch: main
  secretRef:
    name: flux-ssh
---
apiVersion: image.toolkit.fluxcd.io/v1
kind: ImageUpdateAutomation
metadata:
  name: apps
  namespace: flux-system
spec:
  interval: 10m
  sourceRef:
    kind: GitRepository
    name: apps
  git:
    commit:
      author:
        name: Flux
        # Must be the address on the key, which is the account's:
        #   kubectl get usergpgkey/flux --namespace flux-system -o jsonpath='{.status.emails[0]}'
        email: flux@example.com
      signingKey:
        secretRef:
          name: flux-gpg
