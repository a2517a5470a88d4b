# Reruns a job on the cluster of dask-cluster.yaml. Set the image, the job's URL and the schedule.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: pano-new-scans
spec:
  schedule: "*/15 * * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      # The next run takes up what a failed one left.
      backoffLimit: 0
      template:
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          containers:
            - name: pano
              image: pano-ops:local
              args: [pano, run, "s3://my-bucket/job.yaml", --scheduler, "tcp://pano-scheduler:8786"]
              envFrom:
                - secretRef: {name: pano-storage}
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {memory: 4Gi}
              securityContext:
                runAsNonRoot: true
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
                seccompProfile: {type: RuntimeDefault}
