apiVersion: v2
name: gitlab-keys-operator
description: Manages GitLab users' SSH and GPG keys from Kubernetes
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.30.0-0"
