---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: gitlabconnections.gitlabkeys.dev
spec:
  group: gitlabkeys.dev
  names:
    categories:
    - gitlabkeys
    kind: GitLabConnection
    plural: gitlabconnections
    singular: gitlabconnection
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.url
      name: URL
      type: string
    - jsonPath: .status.username
      name: User
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.tokenExpiresAt
      name: Expires
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.version
      name: Version
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1
    schema:
      openAPIV3Schema:
        description: A GitLab instance and a token, for the keys of one namespace.
        properties:
          spec:
            description: A GitLab instance and a token, for the keys of one namespace.
            properties:
              caConfigMapRef:
                description: The same from a ConfigMap, as trust-manager and OpenShift hand out bundles.
                properties:
                  key:
                    description: The entry's name; `ca.crt` if absent.
                    maxLength: 253
                    pattern: ^[-._a-zA-Z0-9]+$
                    type: string
                  name:
                    description: The ConfigMap's name.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                required:
                - name
                type: object
              caSecretRef:
                description: >-
                  PEM certificates to trust beside the system's, in the entry `ca.crt` unless key
                  says otherwise.
                properties:
                  key:
                    description: The entry's name.
                    maxLength: 253
                    pattern: ^[-._a-zA-Z0-9]+$
                    type: string
                  name:
                    description: The Secret's name.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                required:
                - name
                type: object
              clientCertSecretRef:
                description: A client certificate, in the entries `tls.crt` and `tls.key`.
                properties:
                  name:
                    description: The Secret's name.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                required:
                - name
                type: object
              deniedFingerprints:
                description: >-
                  Keys that must not be in GitLab, whatever declares them, by the fingerprints
                  that `ssh-keygen -l` and `gpg` print.
                items:
                  maxLength: 128
                  pattern: ^(SHA256:[A-Za-z0-9+/]{43}=?|(0x)?([0-9A-Fa-f] *){40}(([0-9A-Fa-f] *){24})?)$
                  type: string
                maxItems: 5000
                type: array
              headersSecretRef:
                description: "Headers for a gateway in front of GitLab: each entry's name and value is one header."
                properties:
                  name:
                    description: The Secret's name.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                required:
                - name
                type: object
              hookSecretRef:
                description: >-
                  The secret token or signing token of GitLab's system hook, in the entry `token`
                  unless key says otherwise.
                properties:
                  key:
                    description: The entry's name.
                    maxLength: 253
                    pattern: ^[-._a-zA-Z0-9]+$
                    type: string
                  name:
                    description: The Secret's name.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                required:
                - name
                type: object
              insecureHTTP:
                default: false
                description: >-
                  Allows an http:// address, which sends the token unencrypted. Loopback
                  addresses may use http:// without it.
                type: boolean
              knownHosts:
                description: >-
                  The instance's SSH host keys, as lines of a known_hosts file, for the generated
                  Secrets that include them. Those of GitLab.com are built in.
                maxLength: 32768
                pattern: \S
                type: string
              requestsPerMinute:
                description: >-
                  The most requests that the operator makes through this connection in any
                  minute. No ceiling if absent.
                format: int32
                maximum: 1000000.0
                minimum: 2.0
                type: integer
              serviceAccounts:
                description: >-
                  Manages the keys of one group's or project's service accounts, and of no other
                  user.
                properties:
                  group:
                    description: >-
                      The group that made them, by path or id. The token must be that of one of its
                      Owners.
                    maxLength: 1024
                    minimum: 1.0
                    pattern: ^[a-zA-Z0-9_][a-zA-Z0-9_.-]*(/[a-zA-Z0-9_.][a-zA-Z0-9_.-]*)*$
                    x-kubernetes-int-or-string: true
                  project:
                    description: >-
                      The project that made them, by path or id. The token must be that of one of its
                      Maintainers.
                    maxLength: 1024
                    minimum: 1.0
                    pattern: ^[a-zA-Z0-9_][a-zA-Z0-9_.-]*(/[a-zA-Z0-9_.][a-zA-Z0-9_.-]*)*$
                    x-kubernetes-int-or-string: true
                type: object
                x-kubernetes-validations:
                - message: set exactly one of group and project
                  rule: has(self.group) != has(self.project)
              timeout:
                description: How long one request to GitLab may take, from 1s to 2m. 10s if absent.
                maxLength: 40
                type: string
                x-kubernetes-validations:
                - message: must be a duration from 1s to 2m, such as 30s or 1m30s
                  rule: "self.matches('^([0-9]{1,9}d)?([0-9]{1,9}h)?([0-9]{1,9}m)?([0-9]{1,9}s)?$') && self.matches('[1-9]') && ((self.contains('d') ? int(self.substring(0, self.indexOf('d'))) * 86400 : 0) + duration('0s' + self.substring(self.indexOf('d') + 1)).getSeconds()) <= 120"
              tokenRotation:
                description: >-
                  Rotates the token before it expires. The token in tokenSecretRef is then only
                  the first, and stops working.
                properties:
                  duration:
                    description: >-
                      How long each token is valid. At least 3d; 30d if absent. GitLab rounds the
                      expiry down to a whole day.
                    maxLength: 40
                    type: string
                    x-kubernetes-validations:
                    - message: >-
                        must be a duration of at most 3650d in d, h, m and s, largest unit first, such
                        as 90d or 1h30m
                      rule: "self != '' && self.matches('^([0-9]{1,9}d)?([0-9]{1,9}h)?([0-9]{1,9}m)?([0-9]{1,9}s)?$') && ((self.contains('d') ? int(self.substring(0, self.indexOf('d'))) * 86400 : 0) + duration('0s' + self.substring(self.indexOf('d') + 1)).getSeconds()) <= 315360000"
                  renewBefore:
                    description: >-
                      How long before its expiry a token is rotated. A third of duration if absent.
                      Less than 1h counts as 1h.
                    maxLength: 40
                    type: string
                    x-kubernetes-validations:
                    - message: >-
                        must be a duration of at most 3650d in d, h, m and s, largest unit first, such
                        as 90d or 1h30m
                      rule: "self != '' && self.matches('^([0-9]{1,9}d)?([0-9]{1,9}h)?([0-9]{1,9}m)?([0-9]{1,9}s)?$') && ((self.contains('d') ? int(self.substring(0, self.indexOf('d'))) * 86400 : 0) + duration('0s' + self.substring(self.indexOf('d') + 1)).getSeconds()) <= 315360000"
                    - message: must be 1s or more
                      rule: self.matches('[1-9]')
                  secretName:
                    description: >-
                      The Secret that the operator makes to keep the live token in, in the namespace
                      of tokenSecretRef. The operator never deletes it.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                required:
                - secretName
                type: object
                x-kubernetes-validations:
                - fieldPath: .duration
                  message: must be 3d or more, since GitLab counts a token's life in whole days
                  rule: "(has(self.duration) ? ((self.duration.contains('d') ? int(self.duration.substring(0, self.duration.indexOf('d'))) * 86400 : 0) + duration('0s' + self.duration.substring(self.duration.indexOf('d') + 1)).getSeconds()) : 2592000) >= 259200"
                - fieldPath: .renewBefore
                  message: must be shorter than duration, which is 30d unless it is set
                  rule: "!has(self.renewBefore) || ((self.renewBefore.contains('d') ? int(self.renewBefore.substring(0, self.renewBefore.indexOf('d'))) * 86400 : 0) + duration('0s' + self.renewBefore.substring(self.renewBefore.indexOf('d') + 1)).getSeconds()) < (has(self.duration) ? ((self.duration.contains('d') ? int(self.duration.substring(0, self.duration.indexOf('d'))) * 86400 : 0) + duration('0s' + self.duration.substring(self.duration.indexOf('d') + 1)).getSeconds()) : 2592000)"
              tokenSecretRef:
                description: >-
                  The access token, in the entry `token` unless key says otherwise. Surrounding
                  whitespace is ignored.
                properties:
                  key:
                    description: The entry's name.
                    maxLength: 253
                    pattern: ^[-._a-zA-Z0-9]+$
                    type: string
                  name:
                    description: The Secret's name.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                required:
                - name
                type: object
              url:
                default: https://gitlab.com
                description: The address of GitLab. A sub-path, a final / and a final /api/v4 all work.
                maxLength: 2048
                pattern: ^(?i)https?://[^/?#@\s]+(/[^?#\s]*)?$
                type: string
              userReadsPerMinute:
                default: 120
                description: >-
                  The instance's limit on each route that reads another user's keys; 0 if it is
                  off.
                format: int32
                maximum: 1000000.0
                minimum: 0.0
                type: integer
            required:
            - tokenSecretRef
            type: object
            x-kubernetes-validations:
            - fieldPath: .url
              message: "http:// sends the token unencrypted; use https://, or set insecureHTTP: true"
              rule: >-
                self.insecureHTTP || !self.url.matches('(?i)^http:') ||
                self.url.matches('(?i)^http://(localhost|127([.][0-9]+){3}|[[]::1[]])(:[0-9]+)?(/|$)')
            - fieldPath: .url
              message: >-
                must begin with https:// and have no user, query or space, as in
                https://gitlab.example.com
              rule: self.url.matches('(?i)^https?://')
            - fieldPath: .tokenRotation.secretName
              message: must differ from the name in tokenSecretRef, which the operator never writes
              rule: "!has(self.tokenRotation) || self.tokenRotation.secretName != self.tokenSecretRef.name"
          status:
            default:
              observedGeneration: -1
            description: >-
              What the operator last saw of a connection. A fine-grained token may not be
              able to read all of it.
            properties:
              conditions:
                description: >-
                  Ready always; Reconciling while a retry can help; Stalled when only a person
                  can.
                items:
                  description: One aspect of a resource's state, in the usual Kubernetes form.
                  properties:
                    lastTransitionTime:
                      description: When status last changed.
                      format: date-time
                      maxLength: 40
                      type: string
                    message:
                      description: What happened, and what to do.
                      maxLength: 2048
                      type: string
                    observedGeneration:
                      description: The generation of the spec that this condition describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause, in one word.
                      maxLength: 1024
                      type: string
                    status:
                      description: True, False or Unknown.
                      maxLength: 16
                      type: string
                    type:
                      description: Ready, Reconciling or Stalled; for a policy also Compliant.
                      maxLength: 316
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                maxItems: 8
                type: array
              lastHandledReconcileAt:
                description: >-
                  The last value of the gitlabkeys.dev/reconcile-requested-at annotation that was
                  acted on.
                maxLength: 256
                type: string
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                type: integer
              tokenExpiresAt:
                description: When the token expires.
                format: date-time
                maxLength: 40
                type: string
              tokenID:
                description: The id in GitLab of the token that the operator last made.
                format: int64
                type: integer
              tokenRenewalTime:
                description: >-
                  When the token will be rotated. A time that has passed means that the rotation
                  is overdue.
                format: date-time
                maxLength: 40
                type: string
              tokenSecretName:
                description: The Secret in which the operator last kept a rotated token.
                maxLength: 253
                type: string
              userID:
                description: The id of the token's owner.
                format: int64
                type: integer
              username:
                description: The name of the token's owner.
                maxLength: 255
                type: string
              version:
                description: The version of GitLab.
                maxLength: 255
                type: string
              warnedOfExpiry:
                description: The expiry that a warning event has been sent for.
                format: date-time
                maxLength: 40
                type: string
            type: object
        required:
        - spec
        title: GitLabConnection
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: clustergitlabconnections.gitlabkeys.dev
spec:
  group: gitlabkeys.dev
  names:
    categories:
    - gitlabkeys
    kind: ClusterGitLabConnection
    plural: clustergitlabconnections
    singular: clustergitlabconnection
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.url
      name: URL
      type: string
    - jsonPath: .status.username
      name: User
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.tokenExpiresAt
      name: Expires
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.version
      name: Version
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1
    schema:
      openAPIV3Schema:
        description: A GitLab instance and a token, lent to the namespaces that its grants name.
        properties:
          spec:
            description: A GitLab instance and a token, lent to the namespaces that its grants name.
            properties:
              caConfigMapRef:
                description: The same from a ConfigMap, as trust-manager and OpenShift hand out bundles.
                properties:
                  key:
                    description: The entry's name; `ca.crt` if absent.
                    maxLength: 253
                    pattern: ^[-._a-zA-Z0-9]+$
                    type: string
                  name:
                    description: The ConfigMap's name.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  namespace:
                    description: The object's namespace.
                    maxLength: 63
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                    type: string
                required:
                - name
                - namespace
                type: object
              caSecretRef:
                description: >-
                  PEM certificates to trust beside the system's, in the entry `ca.crt` unless key
                  says otherwise.
                properties:
                  key:
                    description: The entry's name.
                    maxLength: 253
                    pattern: ^[-._a-zA-Z0-9]+$
                    type: string
                  name:
                    description: The Secret's name.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  namespace:
                    description: The object's namespace.
                    maxLength: 63
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                    type: string
                required:
                - name
                - namespace
                type: object
              clientCertSecretRef:
                description: A client certificate, in the entries `tls.crt` and `tls.key`.
                properties:
                  name:
                    description: The Secret's name.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  namespace:
                    description: The object's namespace.
                    maxLength: 63
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                    type: string
                required:
                - name
                - namespace
                type: object
              deniedFingerprints:
                description: >-
                  Keys that must not be in GitLab, whatever declares them, by the fingerprints
                  that `ssh-keygen -l` and `gpg` print.
                items:
                  maxLength: 128
                  pattern: ^(SHA256:[A-Za-z0-9+/]{43}=?|(0x)?([0-9A-Fa-f] *){40}(([0-9A-Fa-f] *){24})?)$
                  type: string
                maxItems: 5000
                type: array
              grants:
                description: Which namespaces may manage the keys of which accounts. No grant, no access.
                items:
                  description: Lets some namespaces manage the keys of some accounts.
                  properties:
                    namespaceSelector:
                      description: The namespaces, by label. An empty selector matches every namespace.
                      properties:
                        matchExpressions:
                          description: Conditions on the namespace's labels.
                          items:
                            description: A condition on one label.
                            properties:
                              key:
                                description: The label's key.
                                maxLength: 317
                                minLength: 1
                                type: string
                              operator:
                                description: How the label relates to values.
                                enum:
                                - In
                                - NotIn
                                - Exists
                                - DoesNotExist
                                type: string
                              values:
                                description: The values, for In and NotIn.
                                items:
                                  maxLength: 63
                                  type: string
                                maxItems: 256
                                type: array
                            required:
                            - key
                            - operator
                            type: object
                            x-kubernetes-validations:
                            - message: In and NotIn need values; Exists and DoesNotExist take none
                              rule: >-
                                (self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) >
                                0)
                          maxItems: 32
                          type: array
                        matchLabels:
                          additionalProperties:
                            maxLength: 63
                            type: string
                          description: Labels that the namespace must have.
                          maxProperties: 32
                          type: object
                      type: object
                    namespaces:
                      description: The namespaces, by name. Set this or namespaceSelector.
                      items:
                        maxLength: 63
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                        type: string
                      maxItems: 1000
                      minItems: 1
                      type: array
                    usernames:
                      description: >-
                        The accounts, by name or by a pattern in which * stands for any text. A pattern
                        never matches an administrator or an auditor; only the exact name does.
                      items:
                        maxLength: 255
                        pattern: ^@?[a-zA-Z0-9_.*][a-zA-Z0-9_.*-]*$
                        type: string
                      maxItems: 1000
                      minItems: 1
                      type: array
                  required:
                  - usernames
                  type: object
                  x-kubernetes-validations:
                  - message: set exactly one of namespaces and namespaceSelector
                    rule: has(self.namespaces) != has(self.namespaceSelector)
                maxItems: 1000
                type: array
              headersSecretRef:
                description: "Headers for a gateway in front of GitLab: each entry's name and value is one header."
                properties:
                  name:
                    description: The Secret's name.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  namespace:
                    description: The object's namespace.
                    maxLength: 63
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                    type: string
                required:
                - name
                - namespace
                type: object
              hookSecretRef:
                description: >-
                  The secret token or signing token of GitLab's system hook, in the entry `token`
                  unless key says otherwise.
                properties:
                  key:
                    description: The entry's name.
                    maxLength: 253
                    pattern: ^[-._a-zA-Z0-9]+$
                    type: string
                  name:
                    description: The Secret's name.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  namespace:
                    description: The object's namespace.
                    maxLength: 63
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                    type: string
                required:
                - name
                - namespace
                type: object
              insecureHTTP:
                default: false
                description: >-
                  Allows an http:// address, which sends the token unencrypted. Loopback
                  addresses may use http:// without it.
                type: boolean
              knownHosts:
                description: >-
                  The instance's SSH host keys, as lines of a known_hosts file, for the generated
                  Secrets that include them. Those of GitLab.com are built in.
                maxLength: 32768
                pattern: \S
                type: string
              requestsPerMinute:
                description: >-
                  The most requests that the operator makes through this connection in any
                  minute. No ceiling if absent.
                format: int32
                maximum: 1000000.0
                minimum: 2.0
                type: integer
              serviceAccounts:
                description: >-
                  Manages the keys of one group's or project's service accounts, and of no other
                  user.
                properties:
                  group:
                    description: >-
                      The group that made them, by path or id. The token must be that of one of its
                      Owners.
                    maxLength: 1024
                    minimum: 1.0
                    pattern: ^[a-zA-Z0-9_][a-zA-Z0-9_.-]*(/[a-zA-Z0-9_.][a-zA-Z0-9_.-]*)*$
                    x-kubernetes-int-or-string: true
                  project:
                    description: >-
                      The project that made them, by path or id. The token must be that of one of its
                      Maintainers.
                    maxLength: 1024
                    minimum: 1.0
                    pattern: ^[a-zA-Z0-9_][a-zA-Z0-9_.-]*(/[a-zA-Z0-9_.][a-zA-Z0-9_.-]*)*$
                    x-kubernetes-int-or-string: true
                type: object
                x-kubernetes-validations:
                - message: set exactly one of group and project
                  rule: has(self.group) != has(self.project)
              timeout:
                description: How long one request to GitLab may take, from 1s to 2m. 10s if absent.
                maxLength: 40
                type: string
                x-kubernetes-validations:
                - message: must be a duration from 1s to 2m, such as 30s or 1m30s
                  rule: "self.matches('^([0-9]{1,9}d)?([0-9]{1,9}h)?([0-9]{1,9}m)?([0-9]{1,9}s)?$') && self.matches('[1-9]') && ((self.contains('d') ? int(self.substring(0, self.indexOf('d'))) * 86400 : 0) + duration('0s' + self.substring(self.indexOf('d') + 1)).getSeconds()) <= 120"
              tokenRotation:
                description: >-
                  Rotates the token before it expires. The token in tokenSecretRef is then only
                  the first, and stops working.
                properties:
                  duration:
                    description: >-
                      How long each token is valid. At least 3d; 30d if absent. GitLab rounds the
                      expiry down to a whole day.
                    maxLength: 40
                    type: string
                    x-kubernetes-validations:
                    - message: >-
                        must be a duration of at most 3650d in d, h, m and s, largest unit first, such
                        as 90d or 1h30m
                      rule: "self != '' && self.matches('^([0-9]{1,9}d)?([0-9]{1,9}h)?([0-9]{1,9}m)?([0-9]{1,9}s)?$') && ((self.contains('d') ? int(self.substring(0, self.indexOf('d'))) * 86400 : 0) + duration('0s' + self.substring(self.indexOf('d') + 1)).getSeconds()) <= 315360000"
                  renewBefore:
                    description: >-
                      How long before its expiry a token is rotated. A third of duration if absent.
                      Less than 1h counts as 1h.
                    maxLength: 40
                    type: string
                    x-kubernetes-validations:
                    - message: >-
                        must be a duration of at most 3650d in d, h, m and s, largest unit first, such
                        as 90d or 1h30m
                      rule: "self != '' && self.matches('^([0-9]{1,9}d)?([0-9]{1,9}h)?([0-9]{1,9}m)?([0-9]{1,9}s)?$') && ((self.contains('d') ? int(self.substring(0, self.indexOf('d'))) * 86400 : 0) + duration('0s' + self.substring(self.indexOf('d') + 1)).getSeconds()) <= 315360000"
                    - message: must be 1s or more
                      rule: self.matches('[1-9]')
                  secretName:
                    description: >-
                      The Secret that the operator makes to keep the live token in, in the namespace
                      of tokenSecretRef. The operator never deletes it.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                required:
                - secretName
                type: object
                x-kubernetes-validations:
                - fieldPath: .duration
                  message: must be 3d or more, since GitLab counts a token's life in whole days
                  rule: "(has(self.duration) ? ((self.duration.contains('d') ? int(self.duration.substring(0, self.duration.indexOf('d'))) * 86400 : 0) + duration('0s' + self.duration.substring(self.duration.indexOf('d') + 1)).getSeconds()) : 2592000) >= 259200"
                - fieldPath: .renewBefore
                  message: must be shorter than duration, which is 30d unless it is set
                  rule: "!has(self.renewBefore) || ((self.renewBefore.contains('d') ? int(self.renewBefore.substring(0, self.renewBefore.indexOf('d'))) * 86400 : 0) + duration('0s' + self.renewBefore.substring(self.renewBefore.indexOf('d') + 1)).getSeconds()) < (has(self.duration) ? ((self.duration.contains('d') ? int(self.duration.substring(0, self.duration.indexOf('d'))) * 86400 : 0) + duration('0s' + self.duration.substring(self.duration.indexOf('d') + 1)).getSeconds()) : 2592000)"
              tokenSecretRef:
                description: >-
                  The access token, in the entry `token` unless key says otherwise. Surrounding
                  whitespace is ignored.
                properties:
                  key:
                    description: The entry's name.
                    maxLength: 253
                    pattern: ^[-._a-zA-Z0-9]+$
                    type: string
                  name:
                    description: The Secret's name.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  namespace:
                    description: The object's namespace.
                    maxLength: 63
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                    type: string
                required:
                - name
                - namespace
                type: object
              url:
                default: https://gitlab.com
                description: The address of GitLab. A sub-path, a final / and a final /api/v4 all work.
                maxLength: 2048
                pattern: ^(?i)https?://[^/?#@\s]+(/[^?#\s]*)?$
                type: string
              userReadsPerMinute:
                default: 120
                description: >-
                  The instance's limit on each route that reads another user's keys; 0 if it is
                  off.
                format: int32
                maximum: 1000000.0
                minimum: 0.0
                type: integer
            required:
            - tokenSecretRef
            type: object
            x-kubernetes-validations:
            - fieldPath: .url
              message: "http:// sends the token unencrypted; use https://, or set insecureHTTP: true"
              rule: >-
                self.insecureHTTP || !self.url.matches('(?i)^http:') ||
                self.url.matches('(?i)^http://(localhost|127([.][0-9]+){3}|[[]::1[]])(:[0-9]+)?(/|$)')
            - fieldPath: .url
              message: >-
                must begin with https:// and have no user, query or space, as in
                https://gitlab.example.com
              rule: self.url.matches('(?i)^https?://')
            - fieldPath: .tokenRotation.secretName
              message: must differ from the name in tokenSecretRef, which the operator never writes
              rule: "!has(self.tokenRotation) || self.tokenRotation.secretName != self.tokenSecretRef.name"
          status:
            default:
              observedGeneration: -1
            description: >-
              What the operator last saw of a connection. A fine-grained token may not be
              able to read all of it.
            properties:
              conditions:
                description: >-
                  Ready always; Reconciling while a retry can help; Stalled when only a person
                  can.
                items:
                  description: One aspect of a resource's state, in the usual Kubernetes form.
                  properties:
                    lastTransitionTime:
                      description: When status last changed.
                      format: date-time
                      maxLength: 40
                      type: string
                    message:
                      description: What happened, and what to do.
                      maxLength: 2048
                      type: string
                    observedGeneration:
                      description: The generation of the spec that this condition describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause, in one word.
                      maxLength: 1024
                      type: string
                    status:
                      description: True, False or Unknown.
                      maxLength: 16
                      type: string
                    type:
                      description: Ready, Reconciling or Stalled; for a policy also Compliant.
                      maxLength: 316
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                maxItems: 8
                type: array
              lastHandledReconcileAt:
                description: >-
                  The last value of the gitlabkeys.dev/reconcile-requested-at annotation that was
                  acted on.
                maxLength: 256
                type: string
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                type: integer
              tokenExpiresAt:
                description: When the token expires.
                format: date-time
                maxLength: 40
                type: string
              tokenID:
                description: The id in GitLab of the token that the operator last made.
                format: int64
                type: integer
              tokenRenewalTime:
                description: >-
                  When the token will be rotated. A time that has passed means that the rotation
                  is overdue.
                format: date-time
                maxLength: 40
                type: string
              tokenSecretName:
                description: The Secret in which the operator last kept a rotated token.
                maxLength: 253
                type: string
              userID:
                description: The id of the token's owner.
                format: int64
                type: integer
              username:
                description: The name of the token's owner.
                maxLength: 255
                type: string
              version:
                description: The version of GitLab.
                maxLength: 255
                type: string
              warnedOfExpiry:
                description: The expiry that a warning event has been sent for.
                format: date-time
                maxLength: 40
                type: string
            type: object
        required:
        - spec
        title: ClusterGitLabConnection
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: usersshkeys.gitlabkeys.dev
spec:
  group: gitlabkeys.dev
  names:
    categories:
    - gitlabkeys
    kind: UserSSHKey
    plural: usersshkeys
    singular: usersshkey
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.username
      name: User
      type: string
    - jsonPath: .status.keyID
      name: Key ID
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.expiresAt
      name: Expires
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.fingerprint
      name: Fingerprint
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1
    schema:
      openAPIV3Schema:
        description: An SSH key on a GitLab user's account.
        properties:
          spec:
            description: An SSH key on a GitLab user's account.
            properties:
              connectionRef:
                default:
                  kind: GitLabConnection
                  name: default
                description: The GitLab instance and token to use.
                properties:
                  kind:
                    default: GitLabConnection
                    description: GitLabConnection (in the resource's namespace) or ClusterGitLabConnection.
                    enum:
                    - GitLabConnection
                    - ClusterGitLabConnection
                    type: string
                  name:
                    default: default
                    description: The connection's name.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                type: object
              deletionPolicy:
                default: Delete
                description: "What deleting this resource does: Delete removes the key from GitLab, Orphan leaves it."
                enum:
                - Delete
                - Orphan
                type: string
              driftPolicy:
                default: Repair
                description: "What to do when the key is changed or removed in GitLab: Repair puts it back, Report only says so."
                enum:
                - Repair
                - Report
                type: string
              expiresAt:
                description: "When GitLab stops accepting the key: a date (00:00 UTC) or an RFC 3339 time. Absent means never."
                maxLength: 40
                type: string
                x-kubernetes-validations:
                - message: >-
                    must be a real date before 9999-12-31, written year first as 2027-06-30 or
                    2027-06-30T12:00:00Z, so that the order of day and month is clear; leave it out for
                    no expiry
                  rule: "self.matches('^[0-9]{4}-[0-9]{2}-[0-9]{2}(T[0-9]{2}:[0-9]{2}:[0-9]{2}([.][0-9]{1,9})?(Z|[+-][0-9]{2}:[0-9]{2}))?$') && timestamp(size(self) == 10 ? self + 'T00:00:00Z' : self) <= timestamp('9999-12-30T00:00:00Z')"
              generate:
                description: Makes the key pair in the cluster, keeps it in a Secret and rotates it.
                properties:
                  algorithm:
                    default: ed25519
                    description: ed25519, ecdsa (P-256) or rsa (4096 bits). Editing it rotates the key.
                    enum:
                    - ed25519
                    - ecdsa
                    - rsa
                    type: string
                  duration:
                    description: >-
                      How long each key is valid, such as 90d. Absent means no expiry and no timed
                      rotation. Editing it rotates the key.
                    maxLength: 40
                    type: string
                    x-kubernetes-validations:
                    - message: >-
                        must be a duration of at most 3650d in d, h, m and s, largest unit first, such
                        as 90d or 1h30m
                      rule: "self != '' && self.matches('^([0-9]{1,9}d)?([0-9]{1,9}h)?([0-9]{1,9}m)?([0-9]{1,9}s)?$') && ((self.contains('d') ? int(self.substring(0, self.indexOf('d'))) * 86400 : 0) + duration('0s' + self.substring(self.indexOf('d') + 1)).getSeconds()) <= 315360000"
                    - message: must be 1s or more
                      rule: self.matches('[1-9]')
                  encoding:
                    description: "How the private key is written: OpenSSH or PKCS8. OpenSSH if absent. Editing it keeps the key."
                    enum:
                    - OpenSSH
                    - PKCS8
                    type: string
                  entries:
                    description: >-
                      Other names for the Secret's entries than the format gives them. Editing it
                      keeps the key.
                    properties:
                      privateKey:
                        description: >-
                          The entry for the private key. With the format SSHAuth, another name makes the
                          Secret's type Opaque.
                        maxLength: 253
                        pattern: ^[-._a-zA-Z0-9]+$
                        type: string
                      publicKey:
                        description: The entry for the public key.
                        maxLength: 253
                        pattern: ^[-._a-zA-Z0-9]+$
                        type: string
                    type: object
                    x-kubernetes-validations:
                    - message: the private key and the public key need entries of different names
                      rule: "!has(self.privateKey) || !has(self.publicKey) || self.privateKey != self.publicKey"
                  format:
                    default: SSHAuth
                    description: "The layout of the Secret: SSHAuth (ssh-privatekey, ssh-publickey), Flux (identity, identity.pub) or ArgoCD (sshPrivateKey). Editing it keeps the key."
                    enum:
                    - SSHAuth
                    - Flux
                    - ArgoCD
                    type: string
                  includeKnownHosts:
                    description: >-
                      Puts the connection's host keys in the entry known_hosts of an SSHAuth Secret.
                      A Flux Secret always has them. Editing it keeps the key.
                    type: boolean
                  overlap:
                    description: >-
                      How long the previous key stays in GitLab after the Secret changes. If absent,
                      1h or renewBefore, whichever is shorter.
                    maxLength: 40
                    type: string
                    x-kubernetes-validations:
                    - message: >-
                        must be a duration of at most 3650d in d, h, m and s, largest unit first, such
                        as 90d or 1h30m
                      rule: "self != '' && self.matches('^([0-9]{1,9}d)?([0-9]{1,9}h)?([0-9]{1,9}m)?([0-9]{1,9}s)?$') && ((self.contains('d') ? int(self.substring(0, self.indexOf('d'))) * 86400 : 0) + duration('0s' + self.substring(self.indexOf('d') + 1)).getSeconds()) <= 315360000"
                  renewBefore:
                    description: How long before its expiry a key is rotated. A third of duration if absent.
                    maxLength: 40
                    type: string
                    x-kubernetes-validations:
                    - message: >-
                        must be a duration of at most 3650d in d, h, m and s, largest unit first, such
                        as 90d or 1h30m
                      rule: "self != '' && self.matches('^([0-9]{1,9}d)?([0-9]{1,9}h)?([0-9]{1,9}m)?([0-9]{1,9}s)?$') && ((self.contains('d') ? int(self.substring(0, self.indexOf('d'))) * 86400 : 0) + duration('0s' + self.substring(self.indexOf('d') + 1)).getSeconds()) <= 315360000"
                    - message: must be 1s or more
                      rule: self.matches('[1-9]')
                  secretName:
                    description: >-
                      The Secret to keep the key in. One that exists is taken over only if its
                      annotation gitlabkeys.dev/generated-for names this resource. Editing the name moves the
                      key.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  secretTemplate:
                    description: >-
                      Labels, annotations and further entries for the Secret. Editing it keeps the
                      key.
                    properties:
                      annotations:
                        additionalProperties:
                          maxLength: 4096
                          type: string
                        description: Annotations for the Secret.
                        maxProperties: 32
                        type: object
                      labels:
                        additionalProperties:
                          maxLength: 63
                          type: string
                        description: Labels for the Secret.
                        maxProperties: 64
                        type: object
                      stringData:
                        additionalProperties:
                          maxLength: 32768
                          type: string
                        description: Further entries, such as known_hosts for Flux or url for Argo CD.
                        maxProperties: 16
                        type: object
                    type: object
                required:
                - secretName
                type: object
                x-kubernetes-validations:
                - fieldPath: .renewBefore
                  message: needs a duration, and must be shorter than it
                  rule: "!has(self.renewBefore) || (has(self.duration) && ((self.renewBefore.contains('d') ? int(self.renewBefore.substring(0, self.renewBefore.indexOf('d'))) * 86400 : 0) + duration('0s' + self.renewBefore.substring(self.renewBefore.indexOf('d') + 1)).getSeconds()) < ((self.duration.contains('d') ? int(self.duration.substring(0, self.duration.indexOf('d'))) * 86400 : 0) + duration('0s' + self.duration.substring(self.duration.indexOf('d') + 1)).getSeconds()))"
                - fieldPath: .overlap
                  message: must be shorter than duration
                  rule: "!has(self.overlap) || !has(self.duration) || ((self.overlap.contains('d') ? int(self.overlap.substring(0, self.overlap.indexOf('d'))) * 86400 : 0) + duration('0s' + self.overlap.substring(self.overlap.indexOf('d') + 1)).getSeconds()) < ((self.duration.contains('d') ? int(self.duration.substring(0, self.duration.indexOf('d'))) * 86400 : 0) + duration('0s' + self.duration.substring(self.duration.indexOf('d') + 1)).getSeconds())"
              interval:
                description: The time between checks of GitLab, such as 1h30m. 1s or more; 10m if absent.
                maxLength: 40
                type: string
                x-kubernetes-validations:
                - message: >-
                    must be a duration of at most 3650d in d, h, m and s, largest unit first, such
                    as 90d or 1h30m
                  rule: "self != '' && self.matches('^([0-9]{1,9}d)?([0-9]{1,9}h)?([0-9]{1,9}m)?([0-9]{1,9}s)?$') && ((self.contains('d') ? int(self.substring(0, self.indexOf('d'))) * 86400 : 0) + duration('0s' + self.substring(self.indexOf('d') + 1)).getSeconds()) <= 315360000"
                - message: must be 1s or more
                  rule: self.matches('[1-9]')
              key:
                description: The public key, as in a .pub file. Set exactly one of key, keyFrom and generate.
                maxLength: 16384
                minLength: 1
                type: string
              keyFrom:
                description: >-
                  Reads the key from a Secret or ConfigMap in this namespace. From a private key,
                  only the public half is used.
                properties:
                  configMapKeyRef:
                    description: An entry of a ConfigMap.
                    properties:
                      key:
                        description: The entry's name.
                        maxLength: 253
                        pattern: ^[-._a-zA-Z0-9]+$
                        type: string
                      name:
                        description: The object's name.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  secretKeyRef:
                    description: An entry of a Secret.
                    properties:
                      key:
                        description: The entry's name.
                        maxLength: 253
                        pattern: ^[-._a-zA-Z0-9]+$
                        type: string
                      name:
                        description: The object's name.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                type: object
                x-kubernetes-validations:
                - message: set exactly one of secretKeyRef and configMapKeyRef
                  rule: has(self.secretKeyRef) != has(self.configMapKeyRef)
              suspend:
                default: false
                description: >-
                  Stops checks, changes and rotation. Deleting the resource still follows
                  deletionPolicy.
                type: boolean
              title:
                description: >-
                  The title in GitLab, which anyone can read. If absent, a new key takes the
                  resource's name and an existing key keeps its title.
                maxLength: 255
                minLength: 1
                pattern: \S
                type: string
              usageType:
                default: auth_and_signing
                description: What GitLab accepts the key for.
                enum:
                - auth
                - signing
                - auth_and_signing
                type: string
              userID:
                description: The account, by its numeric id.
                format: int64
                minimum: 1.0
                type: integer
              username:
                description: >-
                  The account, by name. Letter case and a leading @ make no difference. With
                  neither username nor userID, the account is the token's owner.
                maxLength: 255
                pattern: ^@?[a-zA-Z0-9_.][a-zA-Z0-9_.-]*$
                type: string
            type: object
            x-kubernetes-validations:
            - message: set exactly one of key, keyFrom and generate
              rule: "[has(self.key), has(self.keyFrom), has(self.generate)].exists_one(set, set)"
            - fieldPath: .userID
              message: set username or userID, not both
              rule: "!(has(self.username) && has(self.userID))"
            - fieldPath: .key
              message: "this is a private key: treat it as leaked and make a new one; then give the public key here, or keep the private key in a Secret and use keyFrom"
              rule: "!has(self.key) || !(self.key.contains('PRIVATE KEY-') || self.key.contains('PRIVATE KEY -') || self.key.contains('PRIVATE KEY BLOCK') || self.key.contains('PuTTY-User-Key-File'))"
            - fieldPath: .expiresAt
              message: a generated key takes its expiry from generate.duration; remove expiresAt
              rule: "!(has(self.generate) && has(self.expiresAt))"
          status:
            default:
              observedGeneration: -1
            description: What the operator last saw of a key.
            properties:
              conditions:
                description: >-
                  Ready always; Reconciling while a retry can help; Stalled when only a person
                  can.
                items:
                  description: One aspect of a resource's state, in the usual Kubernetes form.
                  properties:
                    lastTransitionTime:
                      description: When status last changed.
                      format: date-time
                      maxLength: 40
                      type: string
                    message:
                      description: What happened, and what to do.
                      maxLength: 2048
                      type: string
                    observedGeneration:
                      description: The generation of the spec that this condition describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause, in one word.
                      maxLength: 1024
                      type: string
                    status:
                      description: True, False or Unknown.
                      maxLength: 16
                      type: string
                    type:
                      description: Ready, Reconciling or Stalled; for a policy also Compliant.
                      maxLength: 316
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                maxItems: 8
                type: array
              createdAt:
                description: When the key was added to GitLab.
                format: date-time
                maxLength: 40
                type: string
              expiresAt:
                description: When the key expires.
                format: date-time
                maxLength: 40
                type: string
              fingerprint:
                description: The key's fingerprint, as `ssh-keygen -l` or `gpg` prints it.
                maxLength: 128
                type: string
              keyID:
                description: The key's id in GitLab.
                format: int64
                type: integer
              keys:
                description: Every key that this resource has, or may have, in GitLab.
                items:
                  description: One key on one account.
                  properties:
                    account:
                      description: The account that holds the key.
                      properties:
                        connectionRef:
                          description: The connection that reaches the account.
                          properties:
                            kind:
                              default: GitLabConnection
                              description: GitLabConnection (in the resource's namespace) or ClusterGitLabConnection.
                              enum:
                              - GitLabConnection
                              - ClusterGitLabConnection
                              type: string
                            name:
                              default: default
                              description: The connection's name.
                              maxLength: 253
                              pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                              type: string
                          type: object
                        tokenDigest:
                          description: "Stands in for userID when that cannot be read: 64 bits of a hash of the token."
                          maxLength: 64
                          type: string
                        url:
                          description: The address of the instance.
                          maxLength: 8192
                          type: string
                        userID:
                          description: The account's id; absent if the token may not read who owns it.
                          format: int64
                          type: integer
                        username:
                          description: The account's name.
                          maxLength: 255
                          type: string
                      required:
                      - connectionRef
                      - url
                      type: object
                    accountDigest:
                      description: >-
                        A digest of how the spec named the account, to notice when the name comes to
                        mean someone else.
                      maxLength: 64
                      type: string
                    addedAt:
                      description: >-
                        When the operator added the key. For a minute, a read that lacks the key may
                        only be lagging.
                      format: date-time
                      maxLength: 40
                      type: string
                    createdAt:
                      description: When GitLab says that the key was added.
                      format: date-time
                      maxLength: 40
                      type: string
                    fingerprint:
                      description: The key's fingerprint.
                      maxLength: 128
                      type: string
                    generated:
                      description: The operator made this key and added it.
                      type: boolean
                    keyID:
                      description: The key's id in GitLab; absent until the key has been seen there.
                      format: int64
                      type: integer
                    openAdds:
                      description: When adds were sent that GitLab has not answered, and may still carry out.
                      items:
                        format: date-time
                        maxLength: 40
                        type: string
                      maxItems: 8
                      type: array
                    removedAt:
                      description: >-
                        When GitLab answered the operator's removal. For a minute, a read that has the
                        key may only be lagging.
                      format: date-time
                      maxLength: 40
                      type: string
                    revoke:
                      description: >-
                        The key is denied, or someone has asked for it to be revoked. It gets no
                        overlap, and is handed to no other resource.
                      type: boolean
                    rollback:
                      description: The key as it was, kept during a replacement so that it can be put back.
                      properties:
                        expiresAt:
                          description: The expiry.
                          format: date-time
                          maxLength: 40
                          type: string
                        key:
                          description: The public key.
                          maxLength: 1048576
                          type: string
                        since:
                          description: When the replacement began.
                          format: date-time
                          maxLength: 40
                          type: string
                        title:
                          description: The title.
                          maxLength: 255
                          type: string
                        usageType:
                          description: The usage type.
                          maxLength: 255
                          type: string
                      required:
                      - key
                      - since
                      type: object
                    specDigest:
                      description: A digest of the spec that the key last matched, to tell an edit from drift.
                      maxLength: 64
                      type: string
                    state:
                      description: >-
                        Managed by this resource, on Standby while another resource manages it, or
                        Removing.
                      enum:
                      - Managed
                      - Standby
                      - Removing
                      type: string
                    subkeys:
                      description: >-
                        The fingerprints of a GPG key's subkeys, as GitLab has them. Denying one of
                        them denies the key.
                      items:
                        maxLength: 128
                        type: string
                      maxItems: 256
                      type: array
                    takenBackAt:
                      description: >-
                        When the key came to be wanted again, after a removal had begun that GitLab may
                        still carry out.
                      format: date-time
                      maxLength: 40
                      type: string
                  required:
                  - account
                  - accountDigest
                  - fingerprint
                  - state
                  type: object
                maxItems: 32
                type: array
              keysComplete:
                description: >-
                  Set once the first key goes on record. Until then, as after a restore, keys may
                  be missing one.
                type: boolean
              lastHandledReconcileAt:
                description: >-
                  The last value of the gitlabkeys.dev/reconcile-requested-at annotation that was
                  acted on.
                maxLength: 256
                type: string
              lastHandledRevokeAt:
                description: >-
                  The last value of the gitlabkeys.dev/revoke-requested-at annotation that was
                  acted on.
                maxLength: 256
                type: string
              lastUsedAt:
                description: When the key was last used. GitLab updates this at most once a day.
                format: date-time
                maxLength: 40
                type: string
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                type: integer
              publicKey:
                description: The public half of a generated key.
                maxLength: 1048576
                type: string
              refusedChange:
                description: A change that GitLab refused, which is not tried again until someone asks.
                properties:
                  digest:
                    description: A digest of the change.
                    maxLength: 64
                    type: string
                  message:
                    description: The message to report.
                    maxLength: 2048
                    type: string
                  reason:
                    description: The reason to report.
                    maxLength: 64
                    type: string
                required:
                - digest
                - message
                - reason
                type: object
              removedKeys:
                description: >-
                  The keys that were last removed. For a minute, a read that has one of them may
                  only be lagging.
                items:
                  description: A key that the operator has removed from GitLab.
                  properties:
                    fingerprint:
                      description: The key's fingerprint.
                      maxLength: 128
                      type: string
                    keyID:
                      description: The id that the key had in GitLab.
                      format: int64
                      type: integer
                    removedAt:
                      description: When GitLab answered the removal.
                      format: date-time
                      maxLength: 40
                      type: string
                  required:
                  - fingerprint
                  - keyID
                  - removedAt
                  type: object
                maxItems: 32
                type: array
              renewalTime:
                description: When a generated key will be rotated.
                format: date-time
                maxLength: 40
                type: string
              repairs:
                description: >-
                  When the operator last repaired an outside change. It makes at most three
                  repairs in an hour.
                items:
                  format: date-time
                  maxLength: 40
                  type: string
                maxItems: 3
                type: array
              revokedKeys:
                description: >-
                  The fingerprints of the generated keys that were last revoked or denied. No
                  resource in this namespace adds them again.
                items:
                  maxLength: 128
                  type: string
                maxItems: 32
                type: array
              userID:
                description: The account's id in GitLab.
                format: int64
                type: integer
              userState:
                description: >-
                  The account's state in GitLab, such as active or blocked. Only an active
                  account can use its keys.
                maxLength: 64
                type: string
              username:
                description: The account's name in GitLab.
                maxLength: 255
                type: string
              vacatedAccount:
                description: >-
                  The account that lost a denied key. Until the next key is in place, the spec
                  must still mean this account.
                properties:
                  accountDigest:
                    description: A digest of how the spec named the account.
                    maxLength: 64
                    type: string
                  userID:
                    description: The account's id.
                    format: int64
                    type: integer
                required:
                - accountDigest
                - userID
                type: object
              warnedOfExpiry:
                description: The expiry that a warning event has been sent for.
                format: date-time
                maxLength: 40
                type: string
            type: object
        required:
        - spec
        title: UserSSHKey
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: usergpgkeys.gitlabkeys.dev
spec:
  group: gitlabkeys.dev
  names:
    categories:
    - gitlabkeys
    kind: UserGPGKey
    plural: usergpgkeys
    singular: usergpgkey
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.username
      name: User
      type: string
    - jsonPath: .status.keyID
      name: Key ID
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.expiresAt
      name: Expires
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.fingerprint
      name: Fingerprint
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1
    schema:
      openAPIV3Schema:
        description: A GPG key on a GitLab user's account.
        properties:
          spec:
            description: A GPG key on a GitLab user's account.
            properties:
              connectionRef:
                default:
                  kind: GitLabConnection
                  name: default
                description: The GitLab instance and token to use.
                properties:
                  kind:
                    default: GitLabConnection
                    description: GitLabConnection (in the resource's namespace) or ClusterGitLabConnection.
                    enum:
                    - GitLabConnection
                    - ClusterGitLabConnection
                    type: string
                  name:
                    default: default
                    description: The connection's name.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                type: object
              deletionPolicy:
                default: Delete
                description: "What deleting this resource does: Delete removes the key from GitLab, Orphan leaves it, and Revoke removes it and also marks the commits that it signed as unverified."
                enum:
                - Delete
                - Orphan
                - Revoke
                type: string
              driftPolicy:
                default: Repair
                description: "What to do when the key is changed or removed in GitLab: Repair puts it back, Report only says so."
                enum:
                - Repair
                - Report
                type: string
              generate:
                description: Makes the key pair in the cluster, keeps it in a Secret and rotates it.
                properties:
                  algorithm:
                    default: ed25519
                    description: ed25519 or rsa (4096 bits). Editing it rotates the key.
                    enum:
                    - ed25519
                    - rsa
                    type: string
                  duration:
                    description: >-
                      How long each key is valid, such as 90d. Absent means no expiry and no timed
                      rotation. Editing it rotates the key.
                    maxLength: 40
                    type: string
                    x-kubernetes-validations:
                    - message: >-
                        must be a duration of at most 3650d in d, h, m and s, largest unit first, such
                        as 90d or 1h30m
                      rule: "self != '' && self.matches('^([0-9]{1,9}d)?([0-9]{1,9}h)?([0-9]{1,9}m)?([0-9]{1,9}s)?$') && ((self.contains('d') ? int(self.substring(0, self.indexOf('d'))) * 86400 : 0) + duration('0s' + self.substring(self.indexOf('d') + 1)).getSeconds()) <= 315360000"
                    - message: must be 1s or more
                      rule: self.matches('[1-9]')
                  email:
                    description: >-
                      The address in the key's user id; the account's if absent. GitLab verifies
                      commits only if it is a verified address of the account. Another address rotates the
                      key.
                    maxLength: 254
                    pattern: ^[^<>@\x00-\x20]+@[^<>@\x00-\x20]+$
                    type: string
                  entries:
                    description: >-
                      Other names for the Secret's entries than the format gives them. Editing it
                      keeps the key.
                    properties:
                      privateKey:
                        description: >-
                          The entry for the private key. With the format SSHAuth, another name makes the
                          Secret's type Opaque.
                        maxLength: 253
                        pattern: ^[-._a-zA-Z0-9]+$
                        type: string
                      publicKey:
                        description: The entry for the public key.
                        maxLength: 253
                        pattern: ^[-._a-zA-Z0-9]+$
                        type: string
                    type: object
                    x-kubernetes-validations:
                    - message: the private key and the public key need entries of different names
                      rule: "!has(self.privateKey) || !has(self.publicKey) || self.privateKey != self.publicKey"
                  format:
                    default: Armored
                    description: "The layout of the Secret: Armored (private.asc, public.asc) or Flux (git.asc). Editing it keeps the key."
                    enum:
                    - Armored
                    - Flux
                    type: string
                  name:
                    description: >-
                      The name in the key's user id; the account's if absent. Another name rotates
                      the key.
                    maxLength: 255
                    pattern: ^[^<>\x00-\x20][^<>\x00-\x1f]*$
                    type: string
                  overlap:
                    description: >-
                      How long the previous key stays in GitLab after the Secret changes. If absent,
                      1h or renewBefore, whichever is shorter.
                    maxLength: 40
                    type: string
                    x-kubernetes-validations:
                    - message: >-
                        must be a duration of at most 3650d in d, h, m and s, largest unit first, such
                        as 90d or 1h30m
                      rule: "self != '' && self.matches('^([0-9]{1,9}d)?([0-9]{1,9}h)?([0-9]{1,9}m)?([0-9]{1,9}s)?$') && ((self.contains('d') ? int(self.substring(0, self.indexOf('d'))) * 86400 : 0) + duration('0s' + self.substring(self.indexOf('d') + 1)).getSeconds()) <= 315360000"
                  renewBefore:
                    description: How long before its expiry a key is rotated. A third of duration if absent.
                    maxLength: 40
                    type: string
                    x-kubernetes-validations:
                    - message: >-
                        must be a duration of at most 3650d in d, h, m and s, largest unit first, such
                        as 90d or 1h30m
                      rule: "self != '' && self.matches('^([0-9]{1,9}d)?([0-9]{1,9}h)?([0-9]{1,9}m)?([0-9]{1,9}s)?$') && ((self.contains('d') ? int(self.substring(0, self.indexOf('d'))) * 86400 : 0) + duration('0s' + self.substring(self.indexOf('d') + 1)).getSeconds()) <= 315360000"
                    - message: must be 1s or more
                      rule: self.matches('[1-9]')
                  secretName:
                    description: >-
                      The Secret to keep the key in. One that exists is taken over only if its
                      annotation gitlabkeys.dev/generated-for names this resource. Editing the name moves the
                      key.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  secretTemplate:
                    description: >-
                      Labels, annotations and further entries for the Secret. Editing it keeps the
                      key.
                    properties:
                      annotations:
                        additionalProperties:
                          maxLength: 4096
                          type: string
                        description: Annotations for the Secret.
                        maxProperties: 32
                        type: object
                      labels:
                        additionalProperties:
                          maxLength: 63
                          type: string
                        description: Labels for the Secret.
                        maxProperties: 64
                        type: object
                      stringData:
                        additionalProperties:
                          maxLength: 32768
                          type: string
                        description: Further entries, such as known_hosts for Flux or url for Argo CD.
                        maxProperties: 16
                        type: object
                    type: object
                required:
                - secretName
                type: object
                x-kubernetes-validations:
                - fieldPath: .renewBefore
                  message: needs a duration, and must be shorter than it
                  rule: "!has(self.renewBefore) || (has(self.duration) && ((self.renewBefore.contains('d') ? int(self.renewBefore.substring(0, self.renewBefore.indexOf('d'))) * 86400 : 0) + duration('0s' + self.renewBefore.substring(self.renewBefore.indexOf('d') + 1)).getSeconds()) < ((self.duration.contains('d') ? int(self.duration.substring(0, self.duration.indexOf('d'))) * 86400 : 0) + duration('0s' + self.duration.substring(self.duration.indexOf('d') + 1)).getSeconds()))"
                - fieldPath: .overlap
                  message: must be shorter than duration
                  rule: "!has(self.overlap) || !has(self.duration) || ((self.overlap.contains('d') ? int(self.overlap.substring(0, self.overlap.indexOf('d'))) * 86400 : 0) + duration('0s' + self.overlap.substring(self.overlap.indexOf('d') + 1)).getSeconds()) < ((self.duration.contains('d') ? int(self.duration.substring(0, self.duration.indexOf('d'))) * 86400 : 0) + duration('0s' + self.duration.substring(self.duration.indexOf('d') + 1)).getSeconds())"
              interval:
                description: The time between checks of GitLab, such as 1h30m. 1s or more; 10m if absent.
                maxLength: 40
                type: string
                x-kubernetes-validations:
                - message: >-
                    must be a duration of at most 3650d in d, h, m and s, largest unit first, such
                    as 90d or 1h30m
                  rule: "self != '' && self.matches('^([0-9]{1,9}d)?([0-9]{1,9}h)?([0-9]{1,9}m)?([0-9]{1,9}s)?$') && ((self.contains('d') ? int(self.substring(0, self.indexOf('d'))) * 86400 : 0) + duration('0s' + self.substring(self.indexOf('d') + 1)).getSeconds()) <= 315360000"
                - message: must be 1s or more
                  rule: self.matches('[1-9]')
              key:
                description: >-
                  The public key, as `gpg --armor --export` prints it. Set exactly one of key,
                  keyFrom and generate.
                maxLength: 524288
                minLength: 1
                type: string
              keyFrom:
                description: >-
                  Reads the key from a Secret or ConfigMap in this namespace. From a private key,
                  only the public half is used.
                properties:
                  configMapKeyRef:
                    description: An entry of a ConfigMap.
                    properties:
                      key:
                        description: The entry's name.
                        maxLength: 253
                        pattern: ^[-._a-zA-Z0-9]+$
                        type: string
                      name:
                        description: The object's name.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                  secretKeyRef:
                    description: An entry of a Secret.
                    properties:
                      key:
                        description: The entry's name.
                        maxLength: 253
                        pattern: ^[-._a-zA-Z0-9]+$
                        type: string
                      name:
                        description: The object's name.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                    required:
                    - key
                    - name
                    type: object
                type: object
                x-kubernetes-validations:
                - message: set exactly one of secretKeyRef and configMapKeyRef
                  rule: has(self.secretKeyRef) != has(self.configMapKeyRef)
              suspend:
                default: false
                description: >-
                  Stops checks, changes and rotation. Deleting the resource still follows
                  deletionPolicy.
                type: boolean
              userID:
                description: The account, by its numeric id.
                format: int64
                minimum: 1.0
                type: integer
              username:
                description: >-
                  The account, by name. Letter case and a leading @ make no difference. With
                  neither username nor userID, the account is the token's owner.
                maxLength: 255
                pattern: ^@?[a-zA-Z0-9_.][a-zA-Z0-9_.-]*$
                type: string
            type: object
            x-kubernetes-validations:
            - message: set exactly one of key, keyFrom and generate
              rule: "[has(self.key), has(self.keyFrom), has(self.generate)].exists_one(set, set)"
            - fieldPath: .userID
              message: set username or userID, not both
              rule: "!(has(self.username) && has(self.userID))"
            - fieldPath: .key
              message: "this is a private key: treat it as leaked and make a new one; then give the public key here, or keep the private key in a Secret and use keyFrom"
              rule: "!has(self.key) || !(self.key.contains('PRIVATE KEY-') || self.key.contains('PRIVATE KEY -') || self.key.contains('PRIVATE KEY BLOCK') || self.key.contains('PuTTY-User-Key-File'))"
          status:
            default:
              observedGeneration: -1
            description: What the operator last saw of a key.
            properties:
              conditions:
                description: >-
                  Ready always; Reconciling while a retry can help; Stalled when only a person
                  can.
                items:
                  description: One aspect of a resource's state, in the usual Kubernetes form.
                  properties:
                    lastTransitionTime:
                      description: When status last changed.
                      format: date-time
                      maxLength: 40
                      type: string
                    message:
                      description: What happened, and what to do.
                      maxLength: 2048
                      type: string
                    observedGeneration:
                      description: The generation of the spec that this condition describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause, in one word.
                      maxLength: 1024
                      type: string
                    status:
                      description: True, False or Unknown.
                      maxLength: 16
                      type: string
                    type:
                      description: Ready, Reconciling or Stalled; for a policy also Compliant.
                      maxLength: 316
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                maxItems: 8
                type: array
              createdAt:
                description: When the key was added to GitLab.
                format: date-time
                maxLength: 40
                type: string
              emails:
                description: The addresses in the key's user ids.
                items:
                  maxLength: 254
                  type: string
                maxItems: 32
                type: array
              expiresAt:
                description: When the key expires.
                format: date-time
                maxLength: 40
                type: string
              fingerprint:
                description: The key's fingerprint, as `ssh-keygen -l` or `gpg` prints it.
                maxLength: 128
                type: string
              keyID:
                description: The key's id in GitLab.
                format: int64
                type: integer
              keys:
                description: Every key that this resource has, or may have, in GitLab.
                items:
                  description: One key on one account.
                  properties:
                    account:
                      description: The account that holds the key.
                      properties:
                        connectionRef:
                          description: The connection that reaches the account.
                          properties:
                            kind:
                              default: GitLabConnection
                              description: GitLabConnection (in the resource's namespace) or ClusterGitLabConnection.
                              enum:
                              - GitLabConnection
                              - ClusterGitLabConnection
                              type: string
                            name:
                              default: default
                              description: The connection's name.
                              maxLength: 253
                              pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                              type: string
                          type: object
                        tokenDigest:
                          description: "Stands in for userID when that cannot be read: 64 bits of a hash of the token."
                          maxLength: 64
                          type: string
                        url:
                          description: The address of the instance.
                          maxLength: 8192
                          type: string
                        userID:
                          description: The account's id; absent if the token may not read who owns it.
                          format: int64
                          type: integer
                        username:
                          description: The account's name.
                          maxLength: 255
                          type: string
                      required:
                      - connectionRef
                      - url
                      type: object
                    accountDigest:
                      description: >-
                        A digest of how the spec named the account, to notice when the name comes to
                        mean someone else.
                      maxLength: 64
                      type: string
                    addedAt:
                      description: >-
                        When the operator added the key. For a minute, a read that lacks the key may
                        only be lagging.
                      format: date-time
                      maxLength: 40
                      type: string
                    createdAt:
                      description: When GitLab says that the key was added.
                      format: date-time
                      maxLength: 40
                      type: string
                    fingerprint:
                      description: The key's fingerprint.
                      maxLength: 128
                      type: string
                    generated:
                      description: The operator made this key and added it.
                      type: boolean
                    keyID:
                      description: The key's id in GitLab; absent until the key has been seen there.
                      format: int64
                      type: integer
                    openAdds:
                      description: When adds were sent that GitLab has not answered, and may still carry out.
                      items:
                        format: date-time
                        maxLength: 40
                        type: string
                      maxItems: 8
                      type: array
                    removedAt:
                      description: >-
                        When GitLab answered the operator's removal. For a minute, a read that has the
                        key may only be lagging.
                      format: date-time
                      maxLength: 40
                      type: string
                    revoke:
                      description: >-
                        The key is denied, or someone has asked for it to be revoked. It gets no
                        overlap, and is handed to no other resource.
                      type: boolean
                    rollback:
                      description: The key as it was, kept during a replacement so that it can be put back.
                      properties:
                        expiresAt:
                          description: The expiry.
                          format: date-time
                          maxLength: 40
                          type: string
                        key:
                          description: The public key.
                          maxLength: 1048576
                          type: string
                        since:
                          description: When the replacement began.
                          format: date-time
                          maxLength: 40
                          type: string
                        title:
                          description: The title.
                          maxLength: 255
                          type: string
                        usageType:
                          description: The usage type.
                          maxLength: 255
                          type: string
                      required:
                      - key
                      - since
                      type: object
                    specDigest:
                      description: A digest of the spec that the key last matched, to tell an edit from drift.
                      maxLength: 64
                      type: string
                    state:
                      description: >-
                        Managed by this resource, on Standby while another resource manages it, or
                        Removing.
                      enum:
                      - Managed
                      - Standby
                      - Removing
                      type: string
                    subkeys:
                      description: >-
                        The fingerprints of a GPG key's subkeys, as GitLab has them. Denying one of
                        them denies the key.
                      items:
                        maxLength: 128
                        type: string
                      maxItems: 256
                      type: array
                    takenBackAt:
                      description: >-
                        When the key came to be wanted again, after a removal had begun that GitLab may
                        still carry out.
                      format: date-time
                      maxLength: 40
                      type: string
                  required:
                  - account
                  - accountDigest
                  - fingerprint
                  - state
                  type: object
                maxItems: 32
                type: array
              keysComplete:
                description: >-
                  Set once the first key goes on record. Until then, as after a restore, keys may
                  be missing one.
                type: boolean
              lastHandledReconcileAt:
                description: >-
                  The last value of the gitlabkeys.dev/reconcile-requested-at annotation that was
                  acted on.
                maxLength: 256
                type: string
              lastHandledRevokeAt:
                description: >-
                  The last value of the gitlabkeys.dev/revoke-requested-at annotation that was
                  acted on.
                maxLength: 256
                type: string
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                type: integer
              publicKey:
                description: The public half of a generated key.
                maxLength: 1048576
                type: string
              refusedChange:
                description: A change that GitLab refused, which is not tried again until someone asks.
                properties:
                  digest:
                    description: A digest of the change.
                    maxLength: 64
                    type: string
                  message:
                    description: The message to report.
                    maxLength: 2048
                    type: string
                  reason:
                    description: The reason to report.
                    maxLength: 64
                    type: string
                required:
                - digest
                - message
                - reason
                type: object
              removedKeys:
                description: >-
                  The keys that were last removed. For a minute, a read that has one of them may
                  only be lagging.
                items:
                  description: A key that the operator has removed from GitLab.
                  properties:
                    fingerprint:
                      description: The key's fingerprint.
                      maxLength: 128
                      type: string
                    keyID:
                      description: The id that the key had in GitLab.
                      format: int64
                      type: integer
                    removedAt:
                      description: When GitLab answered the removal.
                      format: date-time
                      maxLength: 40
                      type: string
                  required:
                  - fingerprint
                  - keyID
                  - removedAt
                  type: object
                maxItems: 32
                type: array
              renewalTime:
                description: When a generated key will be rotated.
                format: date-time
                maxLength: 40
                type: string
              repairs:
                description: >-
                  When the operator last repaired an outside change. It makes at most three
                  repairs in an hour.
                items:
                  format: date-time
                  maxLength: 40
                  type: string
                maxItems: 3
                type: array
              revokedKeys:
                description: >-
                  The fingerprints of the generated keys that were last revoked or denied. No
                  resource in this namespace adds them again.
                items:
                  maxLength: 128
                  type: string
                maxItems: 32
                type: array
              userID:
                description: The account's id in GitLab.
                format: int64
                type: integer
              userState:
                description: >-
                  The account's state in GitLab, such as active or blocked. Only an active
                  account can use its keys.
                maxLength: 64
                type: string
              username:
                description: The account's name in GitLab.
                maxLength: 255
                type: string
              vacatedAccount:
                description: >-
                  The account that lost a denied key. Until the next key is in place, the spec
                  must still mean this account.
                properties:
                  accountDigest:
                    description: A digest of how the spec named the account.
                    maxLength: 64
                    type: string
                  userID:
                    description: The account's id.
                    format: int64
                    type: integer
                required:
                - accountDigest
                - userID
                type: object
              warnedOfExpiry:
                description: The expiry that a warning event has been sent for.
                format: date-time
                maxLength: 40
                type: string
            type: object
        required:
        - spec
        title: UserGPGKey
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: userkeypolicies.gitlabkeys.dev
spec:
  group: gitlabkeys.dev
  names:
    categories:
    - gitlabkeys
    kind: UserKeyPolicy
    plural: userkeypolicies
    singular: userkeypolicy
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.undeclaredKeys
      name: Action
      type: string
    - jsonPath: .spec.suspend
      name: Suspended
      type: boolean
    - jsonPath: .status.undeclaredCount
      name: Undeclared
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.conditions[?(@.type=="Compliant")].status
      name: Compliant
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Compliant")].message
      name: Findings
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .status.coveredCount
      name: Covered
      priority: 1
      type: integer
    - jsonPath: .status.checkedCount
      name: Checked
      priority: 1
      type: integer
    name: v1
    schema:
      openAPIV3Schema:
        description: Reports or removes the keys on some GitLab accounts that no resource declares.
        properties:
          spec:
            description: Reports or removes the keys on some GitLab accounts that no resource declares.
            properties:
              allUsers:
                description: >-
                  Selects every person on the instance, but no bot or service account. GitLab.com
                  does not allow it.
                type: boolean
              allowedFingerprints:
                description: >-
                  Keys that are managed elsewhere, by the fingerprints that `ssh-keygen -l` and
                  `gpg` print.
                items:
                  maxLength: 128
                  pattern: ^(SHA256:[A-Za-z0-9+/]{43}=?|(0x)?([0-9A-Fa-f] *){40}(([0-9A-Fa-f] *){24})?)$
                  type: string
                maxItems: 5000
                type: array
              connectionRef:
                default:
                  kind: GitLabConnection
                  name: default
                description: The GitLab instance and token to use. Grants apply to each account.
                properties:
                  kind:
                    default: GitLabConnection
                    description: GitLabConnection (in the resource's namespace) or ClusterGitLabConnection.
                    enum:
                    - GitLabConnection
                    - ClusterGitLabConnection
                    type: string
                  name:
                    default: default
                    description: The connection's name.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                type: object
              excludeUsernames:
                description: >-
                  Accounts to leave out, by exact name. An account stays excluded when it takes a
                  new name.
                items:
                  maxLength: 255
                  pattern: ^@?[a-zA-Z0-9_.][a-zA-Z0-9_.-]*$
                  type: string
                maxItems: 1000
                type: array
              gracePeriod:
                description: >-
                  How long a key must have been seen undeclared before it is removed. 1h if
                  absent; 0s is allowed.
                maxLength: 40
                type: string
                x-kubernetes-validations:
                - message: >-
                    must be a duration of at most 3650d in d, h, m and s, largest unit first, such
                    as 90d or 1h30m
                  rule: "self != '' && self.matches('^([0-9]{1,9}d)?([0-9]{1,9}h)?([0-9]{1,9}m)?([0-9]{1,9}s)?$') && ((self.contains('d') ? int(self.substring(0, self.indexOf('d'))) * 86400 : 0) + duration('0s' + self.substring(self.indexOf('d') + 1)).getSeconds()) <= 315360000"
              groups:
                description: >-
                  Selects the members of these groups, by path or id, including inherited and
                  invited members.
                items:
                  maxLength: 1024
                  minimum: 1.0
                  pattern: ^[a-zA-Z0-9_][a-zA-Z0-9_.-]*(/[a-zA-Z0-9_.][a-zA-Z0-9_.-]*)*$
                  x-kubernetes-int-or-string: true
                maxItems: 100
                type: array
              interval:
                description: The time between checks of GitLab, such as 1h30m. 1s or more; 10m if absent.
                maxLength: 40
                type: string
                x-kubernetes-validations:
                - message: >-
                    must be a duration of at most 3650d in d, h, m and s, largest unit first, such
                    as 90d or 1h30m
                  rule: "self != '' && self.matches('^([0-9]{1,9}d)?([0-9]{1,9}h)?([0-9]{1,9}m)?([0-9]{1,9}s)?$') && ((self.contains('d') ? int(self.substring(0, self.indexOf('d'))) * 86400 : 0) + duration('0s' + self.substring(self.indexOf('d') + 1)).getSeconds()) <= 315360000"
                - message: must be 1s or more
                  rule: self.matches('[1-9]')
              kinds:
                default:
                - SSH
                - GPG
                description: The kinds of key to check.
                items:
                  description: A kind of key.
                  enum:
                  - SSH
                  - GPG
                  type: string
                maxItems: 2
                minItems: 1
                type: array
              maxRemovals:
                default: 10
                description: If the policy could remove more keys than this, it removes none.
                format: int32
                maximum: 1000000.0
                minimum: 0.0
                type: integer
              suspend:
                default: false
                description: Stops checks and removals.
                type: boolean
              undeclaredKeys:
                default: Report
                description: "What to do with a key that no resource declares: Report it, or Remove it once gracePeriod has passed."
                enum:
                - Report
                - Remove
                type: string
              usernames:
                description: Accounts by exact name. Letter case and a leading @ make no difference.
                items:
                  maxLength: 255
                  pattern: ^@?[a-zA-Z0-9_.][a-zA-Z0-9_.-]*$
                  type: string
                maxItems: 1000
                type: array
            type: object
            x-kubernetes-validations:
            - message: "set at least one of usernames, groups and allUsers: true"
              rule: >-
                (has(self.usernames) && size(self.usernames) > 0) || (has(self.groups) &&
                size(self.groups) > 0) || (has(self.allUsers) && self.allUsers)
          status:
            default:
              observedGeneration: -1
            description: What the operator last saw on a policy's accounts.
            properties:
              accounts:
                description: >-
                  The user that each name meant when it was first checked. The policy follows
                  that user through a rename.
                items:
                  description: The user that one of a policy's names means.
                  properties:
                    createdAt:
                      description: >-
                        When the account was made, if GitLab has shown that. It tells the user from a
                        later one with the same id.
                      format: date-time
                      maxLength: 40
                      type: string
                    renamedTo:
                      description: The name that the user has taken since, in lower case.
                      maxLength: 255
                      type: string
                    userID:
                      description: The user's id.
                      format: int64
                      type: integer
                    username:
                      description: The name, in lower case.
                      maxLength: 255
                      type: string
                  required:
                  - userID
                  - username
                  type: object
                maxItems: 1000
                type: array
              checkedCount:
                description: >-
                  How many of them have been checked since the spec last changed and the operator
                  last started.
                format: int64
                type: integer
              conditions:
                description: Ready says whether the check works, and Compliant whether every key is declared.
                items:
                  description: One aspect of a resource's state, in the usual Kubernetes form.
                  properties:
                    lastTransitionTime:
                      description: When status last changed.
                      format: date-time
                      maxLength: 40
                      type: string
                    message:
                      description: What happened, and what to do.
                      maxLength: 2048
                      type: string
                    observedGeneration:
                      description: The generation of the spec that this condition describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause, in one word.
                      maxLength: 1024
                      type: string
                    status:
                      description: True, False or Unknown.
                      maxLength: 16
                      type: string
                    type:
                      description: Ready, Reconciling or Stalled; for a policy also Compliant.
                      maxLength: 316
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                maxItems: 8
                type: array
              coveredCount:
                description: How many accounts the policy covers.
                format: int64
                type: integer
              excludedAccounts:
                description: The user that each name in excludeUsernames meant when it was first looked up.
                items:
                  description: The user that one of a policy's names means.
                  properties:
                    createdAt:
                      description: >-
                        When the account was made, if GitLab has shown that. It tells the user from a
                        later one with the same id.
                      format: date-time
                      maxLength: 40
                      type: string
                    renamedTo:
                      description: The name that the user has taken since, in lower case.
                      maxLength: 255
                      type: string
                    userID:
                      description: The user's id.
                      format: int64
                      type: integer
                    username:
                      description: The name, in lower case.
                      maxLength: 255
                      type: string
                  required:
                  - userID
                  - username
                  type: object
                maxItems: 1000
                type: array
              heldRemovals:
                description: >-
                  While removals are held for being more than maxRemovals, how many keys were
                  last counted.
                format: int64
                type: integer
              lastHandledReconcileAt:
                description: >-
                  The last value of the gitlabkeys.dev/reconcile-requested-at annotation that was
                  acted on.
                maxLength: 256
                type: string
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                type: integer
              removingSince:
                description: >-
                  When Remove was turned on, or a hold was last lifted. No key is removed until
                  gracePeriod has passed since then.
                format: date-time
                maxLength: 40
                type: string
              undeclared:
                description: The first 100 of them, with denied keys first.
                items:
                  description: A key that no resource declares.
                  properties:
                    createdAt:
                      description: When the key was added to GitLab.
                      format: date-time
                      maxLength: 40
                      type: string
                    denied:
                      description: >-
                        The connection's deniedFingerprints has the key, so it is a finding whatever
                        declares or allows it.
                      type: boolean
                    fingerprint:
                      description: The key's fingerprint; absent if the key cannot be read.
                      maxLength: 128
                      type: string
                    keptByGitLab:
                      description: GitLab accepted its removal but kept it, as it does with keys from LDAP.
                      type: boolean
                    keyID:
                      description: The key's id in GitLab.
                      format: int64
                      type: integer
                    kind:
                      description: SSH or GPG.
                      enum:
                      - SSH
                      - GPG
                      type: string
                    lastUsedAt:
                      description: When the key was last used. GitLab updates this at most once a day.
                      format: date-time
                      maxLength: 40
                      type: string
                    title:
                      description: The title of an SSH key.
                      maxLength: 255
                      type: string
                    undeclaredSince:
                      description: When its grace period began; absent while the policy may not remove the key.
                      format: date-time
                      maxLength: 40
                      type: string
                    username:
                      description: The account that has it.
                      maxLength: 255
                      type: string
                  required:
                  - keyID
                  - kind
                  - username
                  type: object
                maxItems: 100
                type: array
              undeclaredCount:
                description: How many keys no resource declares, or the connection denies.
                format: int64
                type: integer
            type: object
        required:
        - spec
        title: UserKeyPolicy
        type: object
    served: true
    storage: true
    subresources:
      status: {}
