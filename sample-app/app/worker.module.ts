import { Module } from '@nestjs/common';
import { BackgroundCheckProcessor } from './drivers/background-check.processor.js';
import { LicenceCheckProcessor } from './drivers/licence-check.processor.js';
import { OnboardingProcessor } from './drivers/onboarding.processor.js';
import { MailProcessor } from './mail/mail.processor.js';
import { PaymentsClient } from './payments/payments.client.js';
import { LedgerService } from './payouts/ledger.service.js';
import { NoOverdraftContract } from './payouts/no-overdraft.contract.js';
import { PayoutRunProcessor } from './payouts/payout-run.processor.js';
import { PayoutsService } from './payouts/payouts.service.js';
import { TransferProcessor } from './payouts/transfer.processor.js';
import { WithdrawalProcessor } from './payouts/withdrawal.processor.js';
import { FastReportProcessor } from './reports/fast-report.processor.js';
import { ReportsService } from './reports/reports.service.js';
import { SlowReportProcessor } from './reports/slow-report.processor.js';
import { RideProcessor } from './rides/ride.processor.js';

@Module({
  providers: [
    BackgroundCheckProcessor,
    FastReportProcessor,
    LicenceCheckProcessor,
    MailProcessor,
    OnboardingProcessor,
    PayoutRunProcessor,
    RideProcessor,
    SlowReportProcessor,
    TransferProcessor,
    WithdrawalProcessor,

    LedgerService,
    NoOverdraftContract,
    PaymentsClient,
    PayoutsService,
    ReportsService,
  ],
})
export class WorkerModule {}
