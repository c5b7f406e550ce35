#include "stimulator.h"

#include "settings.h"

#define MAX_WATCHDOG_MS 2000
/* Pulses end a little early, and a narrower one might be too short to trigger anything. */
#define MIN_WIDTH_US 30
/* The longest period that 16 bits of ticks hold, rounded. */
#define MIN_RATE_MHZ 200
#define TICKS_TIMES_MHZ (SAMPLE_RATE_HZ * 1000)

#if MAX_CURRENT_UA > 255UL * CURRENT_STEP_UA
#error "MAX_CURRENT_UA is more than the amplitude output's 255 steps"
#endif
#if MAX_WIDTH_US * MAX_RATE_MHZ > 500000000 || MAX_WIDTH_US > 30000
#error "A pulse of MAX_WIDTH_US must fit in half a period of MAX_RATE_MHZ, and in Timer 1"
#endif

bool steps_of_train(const rtemg_train *train, steps_t *steps) {
    *steps = (steps_t){0};
    if (train->channel != 0 || train->current_ua > MAX_CURRENT_UA || train->width_us > MAX_WIDTH_US ||
        train->rate_mhz > MAX_RATE_MHZ)
        return false;
    if (train->current_ua < CURRENT_STEP_UA || train->width_us == 0 || train->rate_mhz == 0) return true;
    if (train->width_us < MIN_WIDTH_US || train->rate_mhz < MIN_RATE_MHZ) return false;
    steps->level = (uint8_t)(train->current_ua / CURRENT_STEP_UA);
    steps->width_us = train->width_us;
    steps->period_ticks = (uint16_t)((TICKS_TIMES_MHZ + train->rate_mhz - 1) / train->rate_mhz);
    return true;
}

rtemg_train train_of_steps(steps_t steps) {
    return (rtemg_train){
        .current_ua = steps.level * (uint32_t)CURRENT_STEP_UA,
        .width_us = steps.width_us,
        .rate_mhz = steps.period_ticks ? TICKS_TIMES_MHZ / steps.period_ticks : 0,
    };
}

static inline __attribute__((always_inline)) void disarm(stimulator_t *stimulator, rtemg_fault fault) {
    stimulator->armed = false;
    stimulator->fault = (uint8_t)fault;
    stimulator->steps = (steps_t){0};
    stimulator->token++;
}

rtemg_result stimulator_obey(stimulator_t *stimulator, const rtemg_request *command, const steps_t *steps) {
    if (command->type == RTEMG_STOP) {
        if (stimulator->armed) disarm(stimulator, RTEMG_NO_FAULT);
        return RTEMG_OK;
    }
    if (command->type == RTEMG_ARM) {
        if (stimulator->armed || command->token != stimulator->token) return RTEMG_STALE;
        if (command->watchdog_ms < 1 || command->watchdog_ms > MAX_WATCHDOG_MS) return RTEMG_OUT_OF_RANGE;
        if (stimulator->emergency) return RTEMG_FAULT;
        stimulator->armed = true;
        stimulator->fault = RTEMG_NO_FAULT;
        stimulator->watchdog_ticks = (uint16_t)(command->watchdog_ms * TICKS_PER_MS);
    } else {
        const uint16_t ahead = (uint16_t)(command->sequence - stimulator->sequence);
        if (!stimulator->armed) return RTEMG_NOT_ARMED;
        if (ahead == 0 || ahead > INT16_MAX) return RTEMG_STALE;
        if (command->type == RTEMG_STIMULATE) {
            if (!steps) return RTEMG_OUT_OF_RANGE;
            stimulator->steps = *steps;
        }
    }
    stimulator->sequence = command->sequence;
    stimulator->unfed_ticks = 0;
    return RTEMG_OK;
}

bool stimulator_tick(stimulator_t *stimulator, bool emergency) {
    stimulator->emergency = emergency;
    /* Counted from the last pulse, so that no run of commands can put two closer than a period. */
    if (stimulator->ticks_since_pulse < UINT16_MAX) stimulator->ticks_since_pulse++;
    if (!stimulator->armed) return false;
    if (emergency || ++stimulator->unfed_ticks >= stimulator->watchdog_ticks) {
        disarm(stimulator, emergency ? RTEMG_EMERGENCY_STOP : RTEMG_WATCHDOG);
        return false;
    }
    if (stimulator->steps.level == 0 || stimulator->ticks_since_pulse < stimulator->steps.period_ticks)
        return false;
    stimulator->ticks_since_pulse = 0;
    return true;
}
