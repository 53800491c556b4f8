# The chart puts alerts.runbookURL in place of the page that each runbook_url names.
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
          runbook_url: "docs/troubleshooting.md#gitlabkeyexpiressoon"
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
          summary: "The token of {{ $labels.kind }} {{ with $labels.namespace }}{{ . }}/{{ end }}{{ $labels.name }} expires within 14 days, or has expired."
          runbook_url: "docs/troubleshooting.md#gitlabtokenexpiressoon"
      - alert: GitLabTokenRenewalOverdue
        expr: max by (kind, namespace, name) (gitlabkeys_token_renewal_timestamp_seconds < time())
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The token of {{ $labels.kind }} {{ with $labels.namespace }}{{ . }}/{{ end }}{{ $labels.name }} should have been rotated by now. Its Ready condition says why."
          runbook_url: "docs/troubleshooting.md#gitlabtokenrenewaloverdue"
      - alert: GitLabKeyNotReady
        # The subquery does the work of "for", whose wait would begin anew whenever the reason changed.
        expr: |
          max by (kind, namespace, name, reason) (gitlabkeys_not_ready{kind=~"UserSSHKey|UserGPGKey"})
          and on (kind, namespace, name)
          count_over_time(max by (kind, namespace, name) (gitlabkeys_not_ready{kind=~"UserSSHKey|UserGPGKey"})[15m:1m]) >= 15
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.kind }} {{ with $labels.namespace }}{{ . }}/{{ end }}{{ $labels.name }} is not ready: {{ $labels.reason }}."
          runbook_url: "docs/troubleshooting.md#{{ $labels.reason | toLower }}"
      - alert: GitLabKeyPutBack
        # Whoever removed the key may have known that it was stolen.
        expr: sum by (kind) (increase(gitlabkeys_repairs_total{cause="removed"}[1h])) > 0
        labels:
          severity: warning
        annotations:
          summary: "Someone removed the key of a {{ $labels.kind }} in GitLab, and it was put back. Its KeyRepaired event names it."
          runbook_url: "docs/troubleshooting.md#gitlabkeyputback"
      - alert: GitLabUndeclaredKeys
        expr: max by (namespace, name) (gitlabkeys_undeclared_keys) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "UserKeyPolicy {{ $labels.namespace }}/{{ $labels.name }} has found keys that no resource declares: {{ $value }}."
          runbook_url: "docs/troubleshooting.md#gitlabundeclaredkeys"
      - alert: GitLabKeyPolicyNotReady
        expr: |
          max by (kind, namespace, name, reason) (gitlabkeys_not_ready{kind="UserKeyPolicy"})
          and on (kind, namespace, name)
          count_over_time(max by (kind, namespace, name) (gitlabkeys_not_ready{kind="UserKeyPolicy"})[15m:1m]) >= 15
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.kind }} {{ with $labels.namespace }}{{ . }}/{{ end }}{{ $labels.name }} is not ready: {{ $labels.reason }}."
          runbook_url: "docs/troubleshooting.md#{{ $labels.reason | toLower }}"
      - alert: GitLabConnectionNotReady
        expr: |
          max by (kind, namespace, name, reason) (gitlabkeys_not_ready{kind=~"GitLabConnection|ClusterGitLabConnection"})
          and on (kind, namespace, name)
          count_over_time(max by (kind, namespace, name) (gitlabkeys_not_ready{kind=~"GitLabConnection|ClusterGitLabConnection"})[15m:1m]) >= 15
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.kind }} {{ with $labels.namespace }}{{ . }}/{{ end }}{{ $labels.name }} is not ready: {{ $labels.reason }}."
          runbook_url: "docs/troubleshooting.md#{{ $labels.reason | toLower }}"
      - alert: GitLabKeysOperatorAbsent
        expr: absent(gitlabkeys_active)
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "No replica of gitlab-keys-operator is working, or Prometheus cannot scrape it."
          runbook_url: "docs/troubleshooting.md#gitlabkeysoperatorabsent"
