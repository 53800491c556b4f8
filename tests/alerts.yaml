# For `promtool test rules`. Time begins at zero, so an expiry of 864000 is ten days away.
rule_files: [../deploy/chart/alerts.yaml]
tests:
  - name: a key that is near its expiry alerts, unless its rotation is still to come
    interval: 1m
    input_series:
      - series: gitlabkeys_key_expiry_timestamp_seconds{kind="UserSSHKey",namespace="a",name="near"}
        values: 864000x60
      - series: gitlabkeys_key_expiry_timestamp_seconds{kind="UserSSHKey",namespace="a",name="far"}
        values: 8640000x60
      - series: gitlabkeys_key_expiry_timestamp_seconds{kind="UserSSHKey",namespace="a",name="rotating"}
        values: 864000x60
      - series: gitlabkeys_key_renewal_timestamp_seconds{kind="UserSSHKey",namespace="a",name="rotating"}
        values: 1800x60
    alert_rule_test:
      - {eval_time: 10m, alertname: GitLabKeyExpiresSoon}
      - eval_time: 20m
        alertname: GitLabKeyExpiresSoon
        exp_alerts:
          - &near
            exp_labels: {severity: warning, kind: UserSSHKey, namespace: a, name: near}
            exp_annotations:
              summary: "UserSSHKey a/near expires within 14 days, or has expired."
              runbook_url: docs/troubleshooting.md#gitlabkeyexpiressoon
      - eval_time: 50m
        alertname: GitLabKeyExpiresSoon
        exp_alerts:
          - *near
          - exp_labels: {severity: warning, kind: UserSSHKey, namespace: a, name: rotating}
            exp_annotations:
              summary: "UserSSHKey a/rotating expires within 14 days, or has expired."
              runbook_url: docs/troubleshooting.md#gitlabkeyexpiressoon

  - name: a token that is near its expiry alerts
    interval: 1m
    input_series:
      - series: gitlabkeys_token_expiry_timestamp_seconds{kind="GitLabConnection",namespace="a",name="near"}
        values: 864000x60
      - series: gitlabkeys_token_expiry_timestamp_seconds{kind="GitLabConnection",namespace="a",name="far"}
        values: 8640000x60
    alert_rule_test:
      - {eval_time: 10m, alertname: GitLabTokenExpiresSoon}
      - eval_time: 20m
        alertname: GitLabTokenExpiresSoon
        exp_alerts:
          - exp_labels: {severity: warning, kind: GitLabConnection, namespace: a, name: near}
            exp_annotations:
              summary: "The token of GitLabConnection a/near expires within 14 days, or has expired."
              runbook_url: docs/troubleshooting.md#gitlabtokenexpiressoon

  - name: a token that is rotated alerts only once its rotation is overdue
    interval: 1m
    input_series:
      - series: gitlabkeys_token_expiry_timestamp_seconds{kind="GitLabConnection",namespace="a",name="rotating"}
        values: 864000x60
      - series: gitlabkeys_token_renewal_timestamp_seconds{kind="GitLabConnection",namespace="a",name="rotating"}
        values: 1800x60
    alert_rule_test:
      - {eval_time: 25m, alertname: GitLabTokenExpiresSoon}
      - {eval_time: 40m, alertname: GitLabTokenRenewalOverdue}
      - eval_time: 50m
        alertname: GitLabTokenRenewalOverdue
        exp_alerts:
          - exp_labels: {severity: warning, kind: GitLabConnection, namespace: a, name: rotating}
            exp_annotations:
              summary: The token of GitLabConnection a/rotating should have been rotated by now. Its Ready condition says why.
              runbook_url: docs/troubleshooting.md#gitlabtokenrenewaloverdue

  - name: a key that was put back alerts for an hour
    interval: 1m
    input_series:
      - {series: 'gitlabkeys_repairs_total{kind="UserSSHKey",cause="removed"}', values: 0x9 1x90}
      - {series: 'gitlabkeys_repairs_total{kind="UserGPGKey",cause="changed"}', values: 0x9 1x90}
    alert_rule_test:
      - {eval_time: 5m, alertname: GitLabKeyPutBack}
      - eval_time: 11m
        alertname: GitLabKeyPutBack
        exp_alerts:
          - exp_labels: {severity: warning, kind: UserSSHKey}
            exp_annotations:
              summary: Someone removed the key of a UserSSHKey in GitLab, and it was put back. Its KeyRepaired event names it.
              runbook_url: docs/troubleshooting.md#gitlabkeyputback
      - {eval_time: 80m, alertname: GitLabKeyPutBack}

  - name: a policy alerts on its findings
    interval: 1m
    input_series:
      - {series: 'gitlabkeys_undeclared_keys{namespace="a",name="strays"}', values: 0x9 2x50}
    alert_rule_test:
      - {eval_time: 12m, alertname: GitLabUndeclaredKeys}
      - eval_time: 16m
        alertname: GitLabUndeclaredKeys
        exp_alerts:
          - exp_labels: {severity: warning, namespace: a, name: strays}
            exp_annotations:
              summary: "UserKeyPolicy a/strays has found keys that no resource declares: 2."
              runbook_url: docs/troubleshooting.md#gitlabundeclaredkeys

  - name: a resource that stays unready alerts by name, even if its reason changes, and one that recovers does not
    interval: 1m
    input_series:
      - series: gitlabkeys_not_ready{kind="UserSSHKey",namespace="a",name="recovers",reason="RateLimited"}
        values: 1x10 stale
      - series: gitlabkeys_not_ready{kind="UserGPGKey",namespace="a",name="stuck",reason="GitLabUnavailable"}
        values: 1x11 stale
      - series: gitlabkeys_not_ready{kind="UserGPGKey",namespace="a",name="stuck",reason="KeyTaken"}
        values: _x12 1x40
      - series: gitlabkeys_not_ready{kind="UserKeyPolicy",namespace="a",name="broken",reason="TooManyRemovals"}
        values: 1x60
      - series: gitlabkeys_not_ready{kind="ClusterGitLabConnection",name="shared",reason="Unauthorized"}
        values: 1x60
    alert_rule_test:
      - {eval_time: 13m, alertname: GitLabKeyNotReady}
      - eval_time: 16m
        alertname: GitLabKeyNotReady
        exp_alerts:
          - exp_labels: {severity: warning, kind: UserGPGKey, namespace: a, name: stuck, reason: KeyTaken}
            exp_annotations:
              summary: "UserGPGKey a/stuck is not ready: KeyTaken."
              runbook_url: docs/troubleshooting.md#keytaken
      - {eval_time: 13m, alertname: GitLabKeyPolicyNotReady}
      - eval_time: 16m
        alertname: GitLabKeyPolicyNotReady
        exp_alerts:
          - exp_labels: {severity: warning, kind: UserKeyPolicy, namespace: a, name: broken, reason: TooManyRemovals}
            exp_annotations:
              summary: "UserKeyPolicy a/broken is not ready: TooManyRemovals."
              runbook_url: docs/troubleshooting.md#toomanyremovals
      - {eval_time: 13m, alertname: GitLabConnectionNotReady}
      - eval_time: 16m
        alertname: GitLabConnectionNotReady
        exp_alerts:
          - exp_labels: {severity: warning, kind: ClusterGitLabConnection, name: shared, reason: Unauthorized}
            exp_annotations:
              summary: "ClusterGitLabConnection shared is not ready: Unauthorized."
              runbook_url: docs/troubleshooting.md#unauthorized

  - name: an operator that stays away alerts, and a restart does not
    interval: 1m
    input_series:
      - {series: gitlabkeys_active, values: 1x9 stale _x4 1x9 stale}
    alert_rule_test:
      - {eval_time: 14m, alertname: GitLabKeysOperatorAbsent}
      - {eval_time: 30m, alertname: GitLabKeysOperatorAbsent}
      - eval_time: 40m
        alertname: GitLabKeysOperatorAbsent
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: No replica of gitlab-keys-operator is working, or Prometheus cannot scrape it.
              runbook_url: docs/troubleshooting.md#gitlabkeysoperatorabsent
