# make bench-estimators   simulates the pump's time-to-live estimators, and prints what they save and risk
.PHONY: bench-estimators

$(BUILD)/estimators: $(BUILD)/obj/tests/bench/estimators.o $(BUILD)/libpump.a
	$(LINK) $(call libs,glib-2.0)

bench-estimators: $(BUILD)/estimators
	@$<
