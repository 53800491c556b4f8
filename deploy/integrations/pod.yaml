# A pod that reads its key from a volume. The kubelet updates the file after a rotation, unless it is mounted with subPath.
apiVersion: gitlabkeys.dev/v1
kind: UserSSHKey
metadata:
  name: mirror
spec:
  usageType: auth
  generate:
    secretName: mirror-ssh
    duration: 30d
    includeKnownHosts: true  # from knownHosts on the connection
---
apiVersion: v1
kind: Pod
metadata:
  name: mirror
spec:
  restartPolicy: Never
  containers:
    - name: git
      image: alpine/git
      args: [ls-remote, "git@gitlab.example.com:platform/apps.git"]
      env:
        - name: GIT_SSH_COMMAND
          value: ssh -i /ssh/ssh-privatekey -o UserKnownHostsFile=/ssh/known_hosts
      volumeMounts:
        - name: ssh
          mountPath: /ssh
          readOnly: true
  volumes:
    - name: ssh
      secret:
        secretName: mirror-ssh
        defaultMode: 0400
