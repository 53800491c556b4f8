apiVersion: gitlabkeys.dev/v1
kind: UserGPGKey
metadata:
  name: alice-signing
spec:
  username: alice
  key: |
    -----BEGIN PGP PUBLIC KEY BLOCK-----

    mDMEayc51BYJKwYBBAHaRw8BAQdA4N/MSVQWtVQJsQLshdQzyJ8keMQHMcjlVx/2
    BBFbdXW0GUFsaWNlIDxhbGljZUBleGFtcGxlLmNvbT6IkAQTFggAOBYhBFX64FDD
    z+C8KEodyh1KVmNtU2cDBQJrJznUAhsDBQsJCAcCBhUKCQgLAgQWAgMBAh4BAheA
    AAoJEB1KVmNtU2cDNqwA/1bBG6azSMY0clYGelTV59lL3PNNcQAWeb5utFEXb1GW
    AP9FLgY+QCJuiFecE84JSrrMI5yif/IlVRXPcOdpcjoGDQ==
    =yzAx
    -----END PGP PUBLIC KEY BLOCK-----
