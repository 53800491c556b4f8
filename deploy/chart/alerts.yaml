groups:
  - name: gitlab-keys-operator
    rules:
      - alert: GitLabKeyExpiresSoon
        # A generated key is due for rotation long before it is a concern, unless that rotation fails.
        expr: |
          max by (kind, namespace, name) (
            gitlabkeys_key_expiry_timestamp_seconds - time() < 14 * 86400
            unless gitlabkeys_key_renewal_timestamp_seconds > time()
          )
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.kind }} {{ $labels.namespace }}/{{ $labels.name }} expires within 14 days, or has expired."
      - alert: GitLabTokenExpiresSoon
        expr: |
          max by (kind, namespace, name) (
            gitlabkeys_token_expiry_timestamp_seconds - time() < 14 * 86400
            unless gitlabkeys_token_renewal_timestamp_seconds > time()
          )
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The token of {{ $labels.kind }} {{ $labels.namespace }}/{{ $labels.name }} expires within 14 days, or has expired."
      - alert: GitLabTokenRenewalOverdue
        expr: max by (kind, namespace, name) (gitlabkeys_token_renewal_timestamp_seconds < time())
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The token of {{ $labels.kind }} {{ $labels.namespace }}/{{ $labels.name }} should have been rotated by now. Its Ready condition says why."
      - alert: GitLabKeyNotReady
        expr: sum by (kind, reason) (gitlabkeys_keys{reason!~"Synced|Suspended"}) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value }} {{ $labels.kind }} resources are not ready: {{ $labels.reason }}."
      - alert: GitLabKeyPutBack
        # Whoever removed the key may have known that it was stolen.
        expr: sum by (kind) (increase(gitlabkeys_repairs_total{cause="removed"}[1h])) > 0
        labels:
          severity: warning
        annotations:
          summary: "Someone removed the key of a {{ $labels.kind }} in GitLab, and it was put back. Its KeyRepaired event names it."
      - alert: GitLabUndeclaredKeys
        expr: max by (namespace, name) (gitlabkeys_undeclared_keys) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "UserKeyPolicy {{ $labels.namespace }}/{{ $labels.name }} has found keys that no resource declares: {{ $value }}."
      - alert: GitLabKeyPolicyNotReady
        expr: max by (namespace, name) (gitlabkeys_policy_ready) == 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "UserKeyPolicy {{ $labels.namespace }}/{{ $labels.name }} cannot do all its work. Its Ready condition says why."
