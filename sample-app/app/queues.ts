export const QUEUES = [
  'rides',
  'mail',
  'onboarding',
  'licence-checks',
  'background-checks',
  'payout-runs',
  'withdrawals',
  'transfers',
  'fast-reports',
  'slow-reports',
];
