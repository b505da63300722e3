-- Rows as format 1 stores them: a run that stopped at the second item of a forEach, a run that
-- completed, and a staged job. Every release must open them. Never edit this file.
INSERT INTO job_contracts.runs
  (id, queue, job_name, job_id, job_timestamp, job_data, job_options, state, attempts, current_step, errors)
VALUES
  ('617383ce-fefa-9f0d-6007-45d8a6c9b3ab', 'flows', 'book', 'j1', 1700000000000, '{"fare":12}', '{"attempts":0}', 'failed', 1, 'pay',
   ARRAY['{"name":"Error","message":"down","step":"pay","attempt":1,"at":"2023-11-14T22:13:21.000Z"}']),
  ('00000000-0000-0000-0000-000000000001', 'flows', 'done', 'j0', 1700000000000, '{}', '{}', 'completed', 1, NULL, '{}');

INSERT INTO job_contracts.steps (run_id, position, attempt, started_at, duration_ms, kind, name, value)
SELECT '617383ce-fefa-9f0d-6007-45d8a6c9b3ab', position, 1, '2023-11-14T22:13:20Z', 5, kind, name, value FROM (VALUES
  (0, 'step', 'save', '[[1,9],{"note":2,"big":6,"bytes":7},{"id":3,"text":4,"createdAt":5},7,"nul \u0000",["Date","2023-11-14T22:13:20.000Z"],["BigInt","9007199254740993"],["Buffer",8],[11],[10,2],"entity:notes","AP8="]'),
  (1, 'failure', 'charge', '[[1],{"classes":2,"name":3,"message":5,"stack":-1,"fields":6,"causes":8},[3,4],"RangeError","Error","declined",{"code":7},51,{}]'),
  (2, 'sleep', 'nap', '[[1],["Date","2023-11-14T22:13:21.000Z"]]'),
  (3, 'jobs', 'checks', '[[1],{"parent":2,"timestamp":5,"children":6},{"queue":3,"id":4,"timestamp":5},"flows","j1",1700000000000,[7],{"queue":8,"name":9,"jobId":10,"rowId":11},"plain","check","c-0","1"]'),
  (4, 'results', 'checks', '[[1],[2],"clean"]'),
  (5, 'items', 'pay', '[[1],[2,3],"ann","bob"]'),
  (6, 'item', 'pay', '[[1],"paid before"]')
) AS entry (position, kind, name, value);

INSERT INTO job_contracts.steps (run_id, position, attempt, started_at, duration_ms, kind, name, value)
VALUES ('00000000-0000-0000-0000-000000000001', 0, 1, '2023-11-14T22:13:20Z', 0, 'end', '', '[[1],42]');

INSERT INTO job_contracts.outbox (queue, job_name, job_id, job_data, job_options)
VALUES ('flows', 'done', 'stand-in', '{}',
  '{"timestamp":1700000000000,"jobContracts":{"jobId":"stand-in","runId":"00000000-0000-0000-0000-000000000001"}}');
