# The token goes into a Secret of the same namespace:
#   kubectl create secret generic gitlab --from-file=token=./token.txt
apiVersion: gitlabkeys.dev/v1
kind: GitLabConnection
metadata:
  name: default
spec:
  url: https://gitlab.example.com
  tokenSecretRef:
    name: gitlab
