apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: gitlab-keys-system
resources:
  - operator/namespace.yaml
  - operator/rbac.yaml
  - operator/user-roles.yaml
  - operator/deployment.yaml
  - operator/service.yaml
# This names no published image. Build one with `make image`, push it, and name it here.
images:
  - name: gitlab-keys-operator
    newName: gitlab-keys-operator
    newTag: 0.2.0
