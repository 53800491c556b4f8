# Tells kustomize which fields name another object. A path that ends at the reference has a namespace too.
nameReference:
  - version: v1
    kind: Secret
    fieldSpecs:
      - {group: gitlabkeys.dev, kind: UserSSHKey, path: spec/keyFrom/secretKeyRef/name}
      - {group: gitlabkeys.dev, kind: UserGPGKey, path: spec/keyFrom/secretKeyRef/name}
      - {group: gitlabkeys.dev, kind: GitLabConnection, path: spec/tokenSecretRef/name}
      - {group: gitlabkeys.dev, kind: GitLabConnection, path: spec/caSecretRef/name}
      - {group: gitlabkeys.dev, kind: GitLabConnection, path: spec/clientCertSecretRef/name}
      - {group: gitlabkeys.dev, kind: GitLabConnection, path: spec/headersSecretRef/name}
      - {group: gitlabkeys.dev, kind: GitLabConnection, path: spec/hookSecretRef/name}
      - {group: gitlabkeys.dev, kind: ClusterGitLabConnection, path: spec/tokenSecretRef}
      - {group: gitlabkeys.dev, kind: ClusterGitLabConnection, path: spec/caSecretRef}
      - {group: gitlabkeys.dev, kind: ClusterGitLabConnection, path: spec/clientCertSecretRef}
      - {group: gitlabkeys.dev, kind: ClusterGitLabConnection, path: spec/headersSecretRef}
      - {group: gitlabkeys.dev, kind: ClusterGitLabConnection, path: spec/hookSecretRef}
  - version: v1
    kind: ConfigMap
    fieldSpecs:
      - {group: gitlabkeys.dev, kind: UserSSHKey, path: spec/keyFrom/configMapKeyRef/name}
      - {group: gitlabkeys.dev, kind: UserGPGKey, path: spec/keyFrom/configMapKeyRef/name}
      - {group: gitlabkeys.dev, kind: GitLabConnection, path: spec/caConfigMapRef/name}
      - {group: gitlabkeys.dev, kind: ClusterGitLabConnection, path: spec/caConfigMapRef}
  - group: gitlabkeys.dev
    kind: GitLabConnection
    fieldSpecs:
      - {group: gitlabkeys.dev, kind: UserSSHKey, path: spec/connectionRef/name}
      - {group: gitlabkeys.dev, kind: UserGPGKey, path: spec/connectionRef/name}
      - {group: gitlabkeys.dev, kind: UserKeyPolicy, path: spec/connectionRef/name}
  - group: gitlabkeys.dev
    kind: ClusterGitLabConnection
    fieldSpecs:
      - {group: gitlabkeys.dev, kind: UserSSHKey, path: spec/connectionRef/name}
      - {group: gitlabkeys.dev, kind: UserGPGKey, path: spec/connectionRef/name}
      - {group: gitlabkeys.dev, kind: UserKeyPolicy, path: spec/connectionRef/name}
