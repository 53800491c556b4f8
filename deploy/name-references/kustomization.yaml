# Add this folder under `components` in a kustomization that generates or renames what the resources refer to.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
configurations:
  - name-references.yaml
