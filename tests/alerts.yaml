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
            exp_annotations: {summary: "UserSSHKey a/near expires within 14 days, or has expired."}
      - eval_time: 50m
        alertname: GitLabKeyExpiresSoon
        exp_alerts:
          - *near
          - exp_labels: {severity: warning, kind: UserSSHKey, namespace: a, name: rotating}
            exp_annotations: {summary: "UserSSHKey a/rotating expires within 14 days, or has expired."}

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
            exp_annotations: {summary: "The token of GitLabConnection a/near expires within 14 days, or has expired."}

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

  - name: keys that stay unready alert, and those that recover or are suspended do not
    interval: 1m
    input_series:
      - {series: 'gitlabkeys_keys{kind="UserSSHKey",reason="Synced"}', values: 9x60}
      - {series: 'gitlabkeys_keys{kind="UserSSHKey",reason="Suspended"}', values: 1x60}
      - {series: 'gitlabkeys_keys{kind="UserSSHKey",reason="RateLimited"}', values: 5x10 stale}
      - {series: 'gitlabkeys_keys{kind="UserGPGKey",reason="KeyTaken"}', values: 2x60}
    alert_rule_test:
      - {eval_time: 10m, alertname: GitLabKeyNotReady}
      - eval_time: 20m
        alertname: GitLabKeyNotReady
        exp_alerts:
          - exp_labels: {severity: warning, kind: UserGPGKey, reason: KeyTaken}
            exp_annotations: {summary: "2 UserGPGKey resources are not ready: KeyTaken."}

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
      - {eval_time: 80m, alertname: GitLabKeyPutBack}

  - name: a policy alerts on its findings, and when it does not work
    interval: 1m
    input_series:
      - {series: 'gitlabkeys_undeclared_keys{namespace="a",name="strays"}', values: 0x9 2x50}
      - {series: 'gitlabkeys_policy_ready{namespace="a",name="strays"}', values: 1x60}
      - {series: 'gitlabkeys_policy_ready{namespace="a",name="broken"}', values: 0x60}
    alert_rule_test:
      - {eval_time: 12m, alertname: GitLabUndeclaredKeys}
      - eval_time: 16m
        alertname: GitLabUndeclaredKeys
        exp_alerts:
          - exp_labels: {severity: warning, namespace: a, name: strays}
            exp_annotations: {summary: "UserKeyPolicy a/strays has found keys that no resource declares: 2."}
      - {eval_time: 10m, alertname: GitLabKeyPolicyNotReady}
      - eval_time: 20m
        alertname: GitLabKeyPolicyNotReady
        exp_alerts:
          - exp_labels: {severity: warning, namespace: a, name: broken}
            exp_annotations: {summary: UserKeyPolicy a/broken cannot do all its work. Its Ready condition says why.}
