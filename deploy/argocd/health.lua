-- Argo CD health check for every kind in gitlabkeys.dev. Argo CD provides `obj`.
-- luacheck: read globals obj
local status = obj.status or {}
local conditions = {}
for _, condition in ipairs(status.conditions or {}) do
  conditions[condition.type] = condition
end
local ready = conditions.Ready

if obj.spec.suspend and not obj.metadata.deletionTimestamp then
  return { status = "Suspended", message = "The resource is suspended." }
end
if not ready or ready.observedGeneration ~= obj.metadata.generation then
  return { status = "Progressing", message = "Waiting for the operator." }
end
-- In a rename, the new resource stands by until Argo CD prunes the old one, which waits for it to be healthy.
if ready.reason == "Conflict" and not obj.metadata.deletionTimestamp then
  for _, record in ipairs(status.keys or {}) do
    if record.state == "Standby" and record.keyID and record.fingerprint == status.fingerprint then
      return { status = "Healthy", message = ready.message }
    end
  end
end
if conditions.Stalled and conditions.Stalled.status == "True" then
  return { status = "Degraded", message = ready.message }
end
-- A policy's findings are shown, and do not fail a sync.
if ready.status == "True" and conditions.Compliant then
  return { status = "Healthy", message = conditions.Compliant.message }
end
return { status = ready.status == "True" and "Healthy" or "Progressing", message = ready.message }
