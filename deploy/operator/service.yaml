apiVersion: v1
kind: Service
metadata:
  name: gitlab-keys-operator
  labels:
    app.kubernetes.io/name: gitlab-keys-operator
    app.kubernetes.io/instance: gitlab-keys-operator
spec:
  selector:
    app.kubernetes.io/name: gitlab-keys-operator
    app.kubernetes.io/instance: gitlab-keys-operator
  ports:
    - name: http
      port: 8080
      targetPort: http
