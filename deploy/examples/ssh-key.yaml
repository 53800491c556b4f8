apiVersion: gitlabkeys.dev/v1
kind: UserSSHKey
metadata:
  name: alice-laptop
spec:
  username: alice
  title: laptop
  key: ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIFLTk53Umy2x9uVBDDsBQDog6Hpre6gp3jg4708m7R/g alice@laptop
