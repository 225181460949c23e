// An AD8232 for `authcore --sensor serial:PORT`: one line a sample, or "!" while a lead is off.
//
// AD8232   3.3V -> 3.3V   GND -> GND   OUTPUT -> A0   LO+ -> D10   LO- -> D11
//
// Nothing here isolates the person from the computer. While anyone touches the electrodes, run
// the computer on its battery with nothing else plugged in, or use a medical-grade USB isolator.

// Within 0.2% on an 8 MHz board and on a 16 MHz one. At 8 MHz, 115200 would be 3.5% off.
const unsigned long BAUD = 38400;
const unsigned long RATE_HZ = 250;
const unsigned long PERIOD_US = 1000000UL / RATE_HZ;
const int SIGNAL_PIN = A0;
const int LEAD_OFF_PLUS_PIN = 10;
const int LEAD_OFF_MINUS_PIN = 11;

unsigned long lastSample;

void setup() {
  pinMode(LEAD_OFF_PLUS_PIN, INPUT);
  pinMode(LEAD_OFF_MINUS_PIN, INPUT);
  Serial.begin(BAUD);
  lastSample = micros();
}

void loop() {
  // An unsigned difference stays right when micros() wraps, every 72 minutes.
  const unsigned long waited = micros() - lastSample;
  if (waited < PERIOD_US) {
    return;
  }
  // Whole periods keep the rate exact. After a stall, samples are skipped, not rushed.
  lastSample += waited - waited % PERIOD_US;

  if (digitalRead(LEAD_OFF_PLUS_PIN) == HIGH || digitalRead(LEAD_OFF_MINUS_PIN) == HIGH) {
    Serial.println('!');
  } else {
    Serial.println(analogRead(SIGNAL_PIN));
  }
}
