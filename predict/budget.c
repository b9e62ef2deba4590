#include "predict/budget.h"

#include "common/base/clock.h"

#define HOURLY_MAX (UINT64_MAX / 4 / BUDGET_HOURS) /* so that no sum overflows */

void budget_advance(struct budget *budget, int64_t now)
{
	int64_t hour = now / HOUR, passed = hour - budget->hour;
	/* A small step back keeps the later hour, so that events out of order do not age the budget twice. */
	if (passed < -1 || passed > 0)
		budget->hour = hour;
	for (int i = BUDGET_HOURS - 1; passed > 0 && i >= 0; i--)
		budget->spent[i] = i >= passed ? budget->spent[i - passed] : 0;
}

void budget_spend(struct budget *budget, uint64_t bytes)
{
	budget->spent[0] += MIN(bytes, HOURLY_MAX - budget->spent[0]);
}

uint64_t budget_spent(const struct budget *budget)
{
	uint64_t sum = 0;
	for (int i = 0; i < BUDGET_HOURS; i++)
		sum += budget->spent[i];
	return sum;
}

void budget_write(const struct budget *budget, GByteArray *out)
{
	wire_put_u32(out, (uint32_t)budget->hour);
	for (int i = 0; i < BUDGET_HOURS; i++)
		wire_put_u64(out, budget->spent[i]);
}

void budget_read(struct budget *budget, struct reader *in)
{
	budget->hour = wire_get_u32(in);
	for (int i = 0; i < BUDGET_HOURS; i++) {
		uint64_t spent = wire_get_u64(in);
		budget->spent[i] = MIN(spent, HOURLY_MAX);
	}
}
