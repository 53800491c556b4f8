# Flux clones with a rotating SSH key, and signs its image updates with a rotating GPG key.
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
    secretTemplate:
      stringData:
        # What `ssh-keyscan gitlab.example.com` prints, once you have checked it.
        known_hosts: gitlab.example.com ssh-ed25519 AAAA...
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
    name: Flux
    # Must be a verified address of the account.
    email: flux@example.com
    duration: 365d
---
apiVersion: source.toolkit.fluxcd.io/v1
kind: GitRepository
metadata:
  name: apps
  namespace: flux-system
spec:
  url: ssh://git@gitlab.example.com/platform/apps.git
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
        email: flux@example.com
      signingKey:
        secretRef:
          name: flux-gpg
