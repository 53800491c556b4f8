# The operator makes the pair, keeps it in the Secret deploy-bot-ssh, and rotates it every 60 days.
apiVersion: gitlabkeys.dev/v1
kind: UserSSHKey
metadata:
  name: deploy-bot
spec:
  username: deploy-bot
  usageType: auth
  generate:
    secretName: deploy-bot-ssh
    duration: 90d
