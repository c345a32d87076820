<?xml version="1.0" encoding="UTF-8"?>
<!-- Tariffa's own AVPs, under the enterprise number that RFC 5612 sets aside for examples. -->
<dictionary vendor="32473">
  <!-- Makes a Credit-Control request a service broker's. Its Session-Id is the composite's id. -->
  <avp code="7001" name="Composite" type="Grouped"/>
  <!-- In the initial request: the composite's id in the catalog. -->
  <avp code="7002" name="Composite-Name" type="UTF8String"/>
  <!-- In a request, any number of each: the id of a service. -->
  <avp code="7003" name="Component-Add" type="UTF8String"/>
  <avp code="7004" name="Component-Remove" type="UTF8String"/>
  <!-- In an answer: one for each component that is active. -->
  <avp code="7005" name="Component-Active" type="UTF8String"/>
</dictionary>
