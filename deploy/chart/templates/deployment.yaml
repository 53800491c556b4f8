{{- if include "gitlab-keys.enabled" . }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "gitlab-keys.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels:
      {{- include "gitlab-keys.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- /* The selector's labels win, or the Deployment would not find its pods. */}}
        {{- merge (include "gitlab-keys.selector" . | fromYaml) (.Values.podLabels | default dict) | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "gitlab-keys.name" . }}
      enableServiceLinks: false
      # A stop takes seconds, unless a rotated token has yet to be stored.
      terminationGracePeriodSeconds: 300
      {{- include "gitlab-keys.podFields" . | trim | nindent 6 }}
      securityContext:
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: operator
          image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - run
            - --leader-elect
            - --listen=:8080
            - --log-format={{ .Values.logFormat }}
            {{- if .Values.singleNamespace }}
            - --namespace={{ .Release.Namespace }}
            {{- end }}
            {{- with .Values.labelSelector }}
            - {{ printf "--label-selector=%s" . | quote }}
            {{- end }}
            {{- with .Values.allowedURLs }}
            - {{ printf "--allowed-urls=%s" (join "," .) | quote }}
            {{- end }}
            {{- with .Values.concurrency }}
            - --concurrency={{ . }}
            {{- end }}
            {{- if (.Values.hooks).enabled }}
            - --hook-listen=:8081
            {{- end }}
            {{- range .Values.extraArgs }}
            - {{ quote . }}
            {{- end }}
          {{- $proxy := .Values.proxy }}
          {{- if or .Values.logLevel $proxy.httpsProxy $proxy.httpProxy .Values.extraEnv }}
          env:
            {{- range $name, $value := dict "RUST_LOG" .Values.logLevel "HTTPS_PROXY" $proxy.httpsProxy "HTTP_PROXY" $proxy.httpProxy }}
            {{- if $value }}
            - name: {{ $name }}
              value: {{ $value | quote }}
            {{- end }}
            {{- end }}
            {{- $isSetByHand := false }}
            {{- range .Values.extraEnv }}
            {{- $isSetByHand = or $isSetByHand (eq .name "NO_PROXY") }}
            {{- end }}
            {{- if not $isSetByHand }}
            - name: NO_PROXY
              value: {{ list "$(KUBERNETES_SERVICE_HOST)" $proxy.noProxy | compact | join "," | quote }}
            {{- end }}
            {{- range .Values.extraEnv }}
            - {{ toJson . }}
            {{- end }}
          {{- end }}
          ports:
            - name: http
              containerPort: 8080
            {{- if (.Values.hooks).enabled }}
            - name: hooks
              containerPort: 8081
            {{- end }}
          livenessProbe:
            httpGet:
              path: /healthz
              port: http
            timeoutSeconds: 5
          readinessProbe:
            httpGet:
              path: /readyz
              port: http
            timeoutSeconds: 5
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          {{- with .Values.extraVolumeMounts }}
          volumeMounts: {{ toJson . }}
          {{- end }}
        {{- range .Values.extraContainers }}
        - {{ toJson . }}
        {{- end }}
      {{- with .Values.extraVolumes }}
      volumes: {{ toJson . }}
      {{- end }}
{{- end }}
