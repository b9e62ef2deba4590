# The test_pump_* programs speak the protocol to the real pump, which they find beside their own folder.
PUMP_TESTS := $(filter $(BUILD)/unit/test_pump_%,$(UNIT_TESTS))
PUMP_TEST_HELPERS := $(patsubst %.c,$(BUILD)/obj/%.o,$(wildcard tests/unit/pump/*.c))

$(PUMP_TESTS): $(BUILD)/unit/%: $(BUILD)/obj/tests/unit/%.o $(PUMP_TEST_HELPERS) $(BUILD)/libpump.a \
		$(BUILD)/libcommon.a | $(BUILD)/stagefs-pump
	@mkdir -p $(@D)
	$(LINK) $(call libs,$(PUMP_LIBS) cmocka)
