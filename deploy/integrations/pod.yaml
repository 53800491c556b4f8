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
  securityContext:
    runAsNonRoot: true
    # ssh needs a user that is in the image's /etc/passwd. This one is nobody.
    runAsUser: 65534
    # The files of a Secret belong to root, so the pod reads them through this group.
    fsGroup: 65534
    seccompProfile:
      type: RuntimeDefault
  containers:
    - name: git
      image: alpine/git
      args: [ls-remote, "git@gitlab.example.com:platform/apps.git"]
      env:
        - name: GIT_SSH_COMMAND
          value: ssh -i /ssh/ssh-privatekey -o UserKnownHostsFile=/ssh/known_hosts
      securityContext:
        allowPrivilegeEscalation: false
        capabilities:
          drop: [ALL]
      volumeMounts:
        - name: ssh
          mountPath: /ssh
          readOnly: true
  volumes:
    - name: ssh
      secret:
        secretName: mirror-ssh
        defaultMode: 0440
